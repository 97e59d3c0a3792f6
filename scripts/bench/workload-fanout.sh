# shellcheck shell=bash disable=SC2154 # bench.sh sets bench
# One change to many watchers: WATCHERS users follow user 0, which publishes five times a second.

workload_fanout() {
	local server changes=$((5 * RUNS)) warm_up=5
	local -A last
	populate "$USERS" 100
	awk -F ';' 'NR == 1 { print; next } { print $1 ";0" }' users.csv >watchers.csv
	for server in mcxd kamailio; do
		echo "One change to $WATCHERS watchers, $server"
		register "$server"
		offer "$bench/$server-subscribe.xml" -inf watchers.csv -m "$WATCHERS" -r 2000 -l 200
		within 30 notified "$WATCHERS" || die "$server did not notify every watcher"
		head -n 2 users.csv >run/users.csv
		offer "$bench/$server-publish.xml" -inf run/users.csv -m $((warm_up + changes)) -r 1 -rp 200 -l 1 -trace_logs -log_file sent.log
		within 2 notified $(((1 + warm_up + changes) * WATCHERS)) || true
		# A change that did not reach every watcher counts as a minute.
		last[$server]=$(delays | awk -v watchers="$WATCHERS" -v from=$((warm_up + 1)) -v to=$((warm_up + changes)) '
			{ split($1, id, "-"); call = id[4]; if (++count[call] == watchers) last[call] = $2 }
			END { for (call = from; call <= to; call++) print (call in last ? last[call] : 60000) }' | percentile 50)
	done
	row "One change to $WATCHERS watchers: time to the last NOTIFY, ms" "${last[mcxd]}" "${last[kamailio]}" '<= 1'
}
