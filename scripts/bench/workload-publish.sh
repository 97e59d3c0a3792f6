# shellcheck shell=bash disable=SC2154 # load.sh sets highest
# Durable PUBLISH + NOTIFY: every user is subscribed to itself, and each PUBLISH changes one of its five groups.

declare -A publish_cpu # microseconds for each operation in a clean trial, by "server rate"

workload_publish() {
	local server
	local -A best
	for server in mcxd kamailio; do
		echo "PUBLISH + NOTIFY, $server, $DURATION s at each rate"
		search publish_trial "$server"
		best[$server]=$highest
		[[ -v publish_cpu["$server $COMMON_RATE"] ]] || holds publish_trial "$server" "$COMMON_RATE" || true
	done
	row "PUBLISH + NOTIFY: highest clean rate, per s" "${best[mcxd]}" "${best[kamailio]}"
	row "PUBLISH + NOTIFY: CPU per operation at $COMMON_RATE/s, us" \
		"${publish_cpu["mcxd $COMMON_RATE"]:--}" "${publish_cpu["kamailio $COMMON_RATE"]:--}"
}

# publish_setup SERVER starts it afresh, and has each user subscribe and publish
# once. It leaves their entity-tags in run/users.csv.
publish_setup() {
	start_server "$1"
	start_sink
	if [[ $1 == mcxd ]]; then for_each_user mcxd-register -inf tokens.csv; fi
	for_each_user "$1-subscribe" -inf users.csv
	within 10 notified "$USERS" || die "$1 did not notify every subscriber"
	for_each_user "$1-publish" -inf users.csv -trace_logs -log_file published.log
	within 10 notified $((2 * USERS)) || die "$1 did not notify every first PUBLISH"
	{ echo SEQUENTIAL && sort -n published.log; } >run/users.csv
}

# publish_trial SERVER RATE succeeds if the server holds the rate cleanly.
publish_trial() {
	local server=$1 rate=$2 count=$(($2 * DURATION)) before ticks began elapsed delivered cpu faults=''
	publish_setup "$server"
	before=$(wc -l <notified.log) ticks=$(cpu_ticks) began=$(milliseconds)
	offer "$server-publish" -inf run/users.csv -m "$count" -r "$rate" -l "$count" -timeout $((DURATION + 3))s -timeout_error || true
	within 1 notified $((before + count)) || true
	elapsed=$(($(milliseconds) - began))
	cpu=$((($(cpu_ticks) - ticks) * 1000000 / $(getconf CLK_TCK) / count))

	# A NOTIFY counts once, and only if it shows the shift that its p-id asked for.
	delivered=$(awk -v before="$before" 'NR > before && NF == 2 && substr($1, 7) == substr($2, 6, 1) && !seen[$2]++ { n++ } END { print n + 0 }' notified.log)
	[[ $(statistic SuccessfulCall) == "$count" ]] || faults+=", $(statistic SuccessfulCall) of $count accepted"
	[[ $(statistic Retransmissions) == 0 ]] || faults+=", $(statistic Retransmissions) retransmitted"
	((delivered == count)) || faults+=", $delivered of $count notified"
	! notified $((before + count + 1)) || faults+=", NOTIFYs repeated"
	((elapsed <= DURATION * 1020 + 500)) || faults+=", took $elapsed ms"
	if [[ -n $faults ]]; then
		printf '  %6d/s  not clean%s\n' "$rate" "$faults"
		return 1
	fi
	publish_cpu["$server $rate"]=$cpu
	printf '  %6d/s  clean, %d us of CPU each\n' "$rate" "$cpu"
}
