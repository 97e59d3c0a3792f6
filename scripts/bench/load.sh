# shellcheck shell=bash disable=SC2154 # bench.sh sets bench
# Offers load with SIPp, and searches for the highest rate that a server holds.

sink_port=$((PORT + 1)) load_port=$((PORT + 2)) socket_buffer=4194304
sipp_options=(-i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -nostdin -buff_size "$socket_buffer" -default_behaviors abortunexp -deadcall_wait 0)

# start_sink takes the NOTIFYs, and writes a line for each to notified.log.
start_sink() {
	: >notified.log
	spawn sink.log sipp -sf "$bench/sink.xml" "${sipp_options[@]}" -p "$sink_port" -trace_logs -log_file notified.log
	within 10 bound "$sink_port" || die "SIPp did not start: $(<sink.log)"
}

notified() { (($(wc -l <notified.log) >= $1)); }

# offer SCENARIO OPTION... runs SIPp, and fails if a call does. All requests
# come from one port, which is the flow of the users' registrations.
offer() {
	rm -f stats.csv
	sipp "127.0.0.1:$PORT" -sf "$bench/$1.xml" "${sipp_options[@]}" -p "$load_port" -key sink "$sink_port" \
		-recv_timeout 5s -trace_stat -stf stats.csv "${@:2}" >load.log 2>&1
}

# for_each_user SCENARIO OPTION... is set-up: one call for each user, as fast as the server answers.
for_each_user() {
	offer "$@" -m "$USERS" -r 20000 -l 200 || die "$1 failed: $(tail -n 5 load.log server.log)"
}

# statistic NAME gives a counter of the last offer.
statistic() {
	awk -F ';' -v name="$1(C)" 'NR == 1 { for (i = 1; i <= NF; i++) if ($i == name) column = i } { value = $column } END { print value }' stats.csv
}

milliseconds() { date +%s%3N; }

# holds TRIAL... succeeds if one of TRIES runs of the trial does.
holds() {
	local try
	for ((try = 0; try < TRIES; try++)); do
		if "$@"; then return; fi
	done
	return 1
}

# search TRIAL... sets highest to the highest rate at which "TRIAL... RATE"
# succeeds, or 0. It doubles the rate until that fails, then halves the gap STEPS times.
search() {
	local rate=$START_RATE failed=0 step
	highest=0
	while ((failed == 0 && highest < MAX_RATE)); do
		rate=$((rate < MAX_RATE ? rate : MAX_RATE))
		if holds "$@" "$rate"; then highest=$rate rate=$((rate * 2)); else failed=$rate; fi
	done
	((failed > 0)) || echo "  MAX_RATE was reached: the highest clean rate may be above it"
	for ((step = 0; step < STEPS && failed - highest > 1; step++)); do
		rate=$(((highest + failed) / 2))
		if holds "$@" "$rate"; then highest=$rate; else failed=$rate; fi
	done
}
