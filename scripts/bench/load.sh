# shellcheck shell=bash disable=SC2154 # bench.sh sets bench
# Offers load with SIPp, and searches for the highest rate that a server holds.

sink_port=$((PORT + 1)) load_port=$((PORT + 2)) http_port=$((PORT + 3)) socket_buffer=4194304
sipp_options=(-i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -nostdin -buff_size "$socket_buffer"
	-default_behaviors abortunexp -deadcall_wait 0)

# start_sink receives the NOTIFYs, and writes a line for each to notified.log.
start_sink() {
	: >notified.log
	spawn sink.log sipp -sf "$bench/sink.xml" "${sipp_options[@]}" -p "$sink_port" -trace_logs -log_file notified.log
	within 10 bound "$sink_port" || die "SIPp did not start: $(<sink.log)"
}

notified() { (($(wc -l <notified.log) >= $1)); }

# delivered SKIP counts the NOTIFYs after the first SKIP. Each counts once, and
# only if it shows the shift that its p-id asked for.
delivered() {
	awk -v skip="$1" '
		NR > skip && $1 ~ /^shift-/ && substr($1, 7) == substr($2, 6, 1) && !seen[$2]++ { n++ }
		END { print n + 0 }' notified.log
}

# delays lists, for each NOTIFY of a PUBLISH in sent.log, its p-id and the milliseconds between the two.
delays() {
	awk 'FNR == NR { if ($1 == "sent") sent["p-id>" $2] = $NF; next }
		$2 in sent { print $2, ($NF - sent[$2]) * 1000 }' sent.log notified.log
}

# begin_offer SCENARIO OPTION... starts SIPp. All requests come from one port,
# which is the flow of the users' registrations.
begin_offer() {
	rm -f stats.csv
	spawn load.log sipp "127.0.0.1:$PORT" -sf "$1" "${sipp_options[@]}" -p "$load_port" -key sink "$sink_port" \
		-recv_timeout 10s -trace_stat -stf stats.csv -fd 1 "${@:2}"
}

# end_offer waits for the process that was started last, and fails if that does.
end_offer() {
	local pid=${started[-1]}
	unset 'started[-1]'
	wait "$pid" 2>/dev/null
}

# offer SCENARIO OPTION... runs SIPp for set-up, which must succeed.
offer() {
	begin_offer "$@"
	end_offer || die "$1 failed: $(tail -n 5 load.log server.log)"
}

# for_each_user SCENARIO OPTION... makes one call for each user, as fast as the server answers.
for_each_user() { offer "$@" -m "$users" -r 20000 -l 200; }

# register SERVER starts it afresh, with a sink and with every user registered if it needs that.
register() {
	start_server "$1"
	start_sink
	if [[ $1 == mcxd ]]; then for_each_user "$bench/mcxd-register.xml" -inf tokens.csv; fi
}

# statistic NAME prints a counter of the last offer.
statistic() {
	awk -F ';' -v name="$1(C)" 'NR == 1 { for (i = 1; i <= NF; i++) if ($i == name) column = i; next }
		{ value = $column } END { print value + 0 }' stats.csv
}

milliseconds() { date +%s%3N; }

# hold RATE SECONDS COUNTER SCENARIO OPTION... offers calls that each cause one
# NOTIFY, and succeeds if the server holds the rate cleanly. "COUNTER SKIP" counts
# the right NOTIFYs. It sets cpu to the microseconds for each call.
hold() {
	local rate=$1 seconds=$2 count=$(($1 * $2)) before began elapsed right faults=''
	before=$(wc -l <notified.log) cpu=$(cpu_ms) began=$(milliseconds)
	begin_offer "${@:4}" -m "$count" -r "$rate" -l "$count" -timeout $((seconds + 2))s -timeout_error
	give_up_early "${started[-1]}" &
	end_offer || true
	kill $! 2>/dev/null || true
	within 1 notified $((before + count)) || true
	elapsed=$(($(milliseconds) - began)) cpu=$((($(cpu_ms) - cpu) * 1000 / count)) right=$("$3" "$before")
	(($(statistic SuccessfulCall) == count)) || faults+=", $(statistic SuccessfulCall) of $count accepted"
	(($(statistic Retransmissions) == 0)) || faults+=", $(statistic Retransmissions) retransmitted"
	((right == count)) || faults+=", $right notified"
	! notified $((before + count + 1)) || faults+=", NOTIFYs repeated"
	((elapsed <= seconds * 1020 + 500)) || faults+=", took $elapsed ms"
	if [[ -n $faults ]]; then
		printf '  %6d/s for %2d s  not clean%s\n' "$rate" "$seconds" "$faults"
		return 1
	fi
	printf '  %6d/s for %2d s  clean, %d us of CPU each\n' "$rate" "$seconds" "$cpu"
}

# give_up_early PID ends SIPp once its trial cannot be clean any more.
give_up_early() {
	trap - EXIT INT TERM
	while sleep 2; do
		if [[ -s stats.csv ]] && (($(statistic Retransmissions) + $(statistic FailedCall) > 0)); then
			kill -KILL "$1"
			return
		fi
	done >/dev/null 2>&1
}

# search SECONDS TRIAL... sets highest to the highest rate at which "TRIAL... RATE SECONDS"
# succeeds in most of RUNS runs, or 0, and costs to the cpu of those runs.
search() {
	local seconds=$1 rate=$START_RATE failed=0 step
	shift
	highest=0
	while ((failed == 0 && highest < MAX_RATE)); do
		rate=$((rate < MAX_RATE ? rate : MAX_RATE))
		if "$@" "$rate" "$TRIAL"; then highest=$rate rate=$((rate * 2)); else failed=$rate; fi
	done
	((failed > 0)) || echo "  MAX_RATE was reached: the highest clean rate may be above it"
	for ((step = 0; step < STEPS && failed - highest > 1; step++)); do
		rate=$(((highest + failed) / 2))
		if "$@" "$rate" "$TRIAL"; then highest=$rate; else failed=$rate; fi
	done
	for ((step = 0; step < 8 && highest > 0; step++)); do
		if mostly "$@" "$highest" "$seconds"; then return; fi
		highest=$((highest * 9 / 10))
	done
	highest=0 costs=()
}

# mostly TRIAL... succeeds if the median of RUNS runs would be clean. It stops once that is decided.
mostly() {
	local failures=0
	costs=()
	while ((2 * ${#costs[@]} <= RUNS && 2 * failures < RUNS)); do
		if "$@"; then costs+=("$cpu"); else failures=$((failures + 1)); fi
	done
	((2 * ${#costs[@]} > RUNS))
}
