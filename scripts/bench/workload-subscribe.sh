# shellcheck shell=bash disable=SC2154 # load.sh sets highest
# Setting up subscriptions: SUBSCRIBE, its 200, the first NOTIFY and its 200.

workload_subscribe() {
	local server
	local -A best
	populate "$USERS" 100
	for server in mcxd kamailio; do
		echo "SUBSCRIBE + NOTIFY, $server"
		search "$TRIAL" subscribe_trial "$server"
		best[$server]=$highest
	done
	row "SUBSCRIBE + NOTIFY: highest clean rate for $TRIAL s, per s" "${best[mcxd]}" "${best[kamailio]}" '>= 2'
}

subscribe_trial() {
	register "$1"
	hold "$2" "$3" notified_since "$bench/$1-subscribe.xml" -inf themselves.csv
}

notified_since() { echo $(($(wc -l <notified.log) - $1)); }
