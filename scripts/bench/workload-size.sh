# shellcheck shell=bash disable=SC2154 # workload-publish.sh sets publish_rate
# mcxd with SIZE users, each registered, subscribed and affiliated to five groups. There are a tenth as many groups.

declare -A settled_cpu settled_memory # by "USERS STATION"

workload_size() {
	local run began rest starts=()
	publish_search mcxd
	settle "$SIZE" 60
	rest=${settled_memory["$SIZE 60"]}
	forget_peak
	flood "${publish_rate[mcxd]}" "$DURATION"
	figure "$SIZE users: resident memory at rest, MB" "$rest" - '<= 1000'
	figure "  more at ${publish_rate[mcxd]}/s for $DURATION s, MB" $(($(memory VmHWM) - rest)) - '<= 1000'
	for ((run = 0; run < RUNS; run++)); do
		stop_all
		start_sink
		began=$(milliseconds)
		launch mcxd
		starts+=($(($(milliseconds) - began)))
	done
	figure "  time to ready after kill -9, the slowest, ms" "$(printf '%s\n' "${starts[@]}" | percentile 100)" - '<= 5000'
}

# settle USERS STATION brings the users on, lets the server rest, and notes what that took.
settle() {
	local run spent=()
	populate "$1" "$2"
	echo "Registering, subscribing and affiliating $1 users"
	for ((run = 0; run < RUNS; run++)); do
		publish_setup mcxd
		spent+=("$(cpu_ms)")
	done
	echo "  ${spent[*]} ms of CPU"
	settled_cpu["$1 $2"]=$(median "${spent[@]}")
	sleep "$REST"
	settled_memory["$1 $2"]=$(memory VmRSS)
}
