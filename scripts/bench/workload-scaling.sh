# shellcheck shell=bash disable=SC2154 # workload-size.sh sets settled_cpu and settled_memory
# What ten times the users, the groups or the members cost mcxd.

workload_scaling() {
	local tenth=$((SIZE / 10)) population small_time small_memory
	local all="$SIZE 60" few_users="$tenth 6" few_groups="$tenth 60"
	for population in "$all" "$few_users" "$few_groups"; do
		# shellcheck disable=SC2086 # two words
		[[ -v settled_cpu[$population] ]] || settle $population
	done
	growth "Ten times the users: CPU to start and affiliate, ms" "${settled_cpu[$all]}" "${settled_cpu[$few_users]}"
	growth "  memory at rest, MB" "${settled_memory[$all]}" "${settled_memory[$few_users]}"
	growth "Ten times the groups: CPU, ms" "${settled_cpu[$few_users]}" "${settled_cpu[$few_groups]}"
	growth "  memory at rest, MB" "${settled_memory[$few_users]}" "${settled_memory[$few_groups]}"
	join_group $((MEMBERS / 10))
	small_time=$join_time small_memory=$join_memory
	join_group "$MEMBERS"
	growth "$MEMBERS members join a group with 10 watchers, ms" "$join_time" "$small_time"
	growth "  most memory, MB" "$join_memory" "$small_memory"
}

# join_group MEMBERS sets join_time, which lasts until every watcher knows every member, and join_memory.
join_group() {
	local run began times=() memories=()
	populate "$1" "$1" 1
	grep -Ev 'group="sip:(ems|hazmat|command|shift)-' "$bench/mcxd-publish.xml" >join.xml
	for ((run = 0; run < RUNS; run++)); do
		register mcxd
		: >watch.log
		spawn watch.log "$work/bin/watch" -to "127.0.0.1:$PORT" -token "$(token 0)" -members "$1"
		within 10 grep -q watching watch.log || die "the watchers did not subscribe: $(<watch.log)"
		began=$(milliseconds)
		for_each_user join.xml -inf users.csv
		end_offer || die "the watchers did not see every member: $(<watch.log)"
		times+=($(($(tail -n 1 watch.log) - began))) memories+=("$(memory VmHWM)")
	done
	echo "  $1 members joined in ${times[*]} ms"
	join_time=$(median "${times[@]}") join_memory=$(median "${memories[@]}")
}
