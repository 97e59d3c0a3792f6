# shellcheck shell=bash disable=SC2154 # bench.sh sets bench
# One change to many watchers: WATCHERS users follow user 0, which publishes five times a second.

workload_fanout() {
	local run ours=() theirs=()
	populate "$USERS" 100
	awk -F ';' 'NR == 1 { print; next } { print $1 ";0" }' users.csv >watchers.csv
	echo "One change to $WATCHERS watchers"
	for ((run = 0; run < RUNS; run++)); do
		fanout_run mcxd
		ours+=("$last")
		fanout_run kamailio
		theirs+=("$last")
	done
	row "One change to $WATCHERS watchers: time to the last NOTIFY, ms" \
		"$(median "${ours[@]}")" "$(median "${theirs[@]}")" '<= 1'
}

# fanout_run SERVER sets last to the median time to the last NOTIFY of a change.
fanout_run() {
	local changes=20 warm_up=40 # Kamailio gets twice as fast after some 25
	register "$1"
	offer "$bench/$1-subscribe.xml" -inf watchers.csv -m "$WATCHERS" -r 2000 -l 200
	within 30 notified "$WATCHERS" || die "$1 did not notify every watcher"
	head -n 2 users.csv >run/users.csv
	offer "$bench/$1-publish.xml" -inf run/users.csv -m $((warm_up + changes)) -r 1 -rp 200 -l 1 \
		-trace_logs -log_file sent.log
	within 2 notified $(((1 + warm_up + changes) * WATCHERS)) || true
	# A change that did not reach every watcher counts as a minute.
	last=$(delays | awk -v watchers="$WATCHERS" -v from=$((warm_up + 1)) -v to=$((warm_up + changes)) '
		{ split($1, id, "-"); call = id[4]; if (++count[call] == watchers) last[call] = $2 }
		END { for (call = from; call <= to; call++) print (call in last ? last[call] : 60000) }' | percentile 50)
	echo "  $1: $last ms"
}
