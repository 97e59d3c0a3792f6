# shellcheck shell=bash disable=SC2154 # load.sh sets highest, costs and cpu
# Durable PUBLISH + NOTIFY: every user is subscribed to itself, and each PUBLISH changes one of its five groups.

declare -A publish_rate publish_cpu # by server

workload_publish() {
	local server run half
	local -A p99
	for server in mcxd kamailio; do
		publish_search "$server"
		echo "PUBLISH to NOTIFY at half that rate"
		local runs=()
		for ((run = 0; run < RUNS && publish_rate[$server] > 1; run++)); do
			half=$((publish_rate[$server] / 2))
			publish_trial "$server" "$half" "$TRIAL" -trace_logs -log_file sent.log || true
			# A PUBLISH without its NOTIFY counts as a minute.
			runs+=("$(delays | awk -v count=$((half * TRIAL)) '
				!seen[$1]++ { print $2; n++ } END { while (n++ < count) print 60000 }' | percentile 99)")
		done
		p99[$server]=$(median "${runs[@]}")
	done
	echo "mcxd at Kamailio's highest rate"
	((publish_rate[kamailio] > 0)) && mostly publish_trial mcxd "${publish_rate[kamailio]}" "$TRIAL" || costs=()
	row "PUBLISH + NOTIFY: highest clean rate for $DURATION s, per s" \
		"${publish_rate[mcxd]}" "${publish_rate[kamailio]}" '>= 4'
	row "  CPU per operation, each at its highest rate, us" "${publish_cpu[mcxd]}" "${publish_cpu[kamailio]}" '<= 0.5'
	row "  CPU per operation, both at Kamailio's highest rate, us" "$(median "${costs[@]}")" "${publish_cpu[kamailio]}"
	figure "  PUBLISH to NOTIFY at half the highest rate, p99, ms" "${p99[mcxd]}" "${p99[kamailio]}" '<= 20'
}

# publish_search SERVER finds its highest rate, once in a run. RATE stands in for mcxd's.
publish_search() {
	populate "$USERS" 100
	[[ ! -v publish_rate[$1] ]] || return 0
	if [[ $1 == mcxd && -n ${RATE:-} ]]; then
		publish_rate[$1]=$RATE publish_cpu[$1]=-
		return
	fi
	echo "PUBLISH + NOTIFY, $1"
	search "$DURATION" publish_trial "$1"
	publish_rate[$1]=$highest publish_cpu[$1]=$(median "${costs[@]}")
}

# publish_setup SERVER starts it afresh, with every user subscribed and published.
publish_setup() {
	register "$1"
	publish_once "$bench/$1" .
}

# publish_once SCENARIOS FOLDER has each user of the folder's lists subscribe and
# publish once. It leaves their entity-tags in run/users.csv.
publish_once() {
	for_each_user "$1-subscribe.xml" -inf "$2/themselves.csv"
	within 30 notified "$users" || die "$1 did not notify every subscriber"
	for_each_user "$1-publish.xml" -inf "$2/users.csv" -trace_logs -log_file published.log
	within 30 notified $((2 * users)) || die "$1 did not notify every first PUBLISH"
	{ echo SEQUENTIAL && grep -v '^sent' published.log | sort -n; } >run/users.csv
}

# publish_trial SERVER RATE SECONDS [OPTION...] succeeds if the server holds the rate cleanly.
publish_trial() {
	publish_setup "$1"
	hold "$2" "$3" delivered "$bench/$1-publish.xml" -inf run/users.csv "${@:4}"
}
