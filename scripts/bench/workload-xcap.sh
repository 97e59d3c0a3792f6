# shellcheck shell=bash disable=SC2154 # bench.sh sets bench
# XCAP with wrk, on 100 group documents that are the same for both servers.

workload_xcap() {
	local server size
	local -A rate
	populate "$USERS" 100
	for server in mcxd kamailio; do
		echo "XCAP, $server"
		start_server "$server"
		xcap_run "$server" put 2 >/dev/null # Kamailio has no documents yet
		xcap_rates "$server" "$server" get element put
	done
	# Kamailio's PUTs fail with a second worker, but it can read with one on each core.
	echo "XCAP, kamailio with $(nproc) workers that only read"
	free_ports
	tcp_workers=$(nproc) launch kamailio
	xcap_rates readers kamailio get element

	size=$(wc -c <document.xml)
	row "XCAP GET of $size bytes, per s" "${rate[mcxd-get]}" "${rate[kamailio-get]}" '>= 3'
	row "XCAP element GET, per s" "${rate[mcxd-element]}" "${rate[kamailio-element]}" '>= 3'
	row "XCAP PUT of $size bytes, per s" "${rate[mcxd-put]}" "${rate[kamailio-put]}" '>= 1.5'
	row "XCAP GET, Kamailio read-only on every core" "${rate[mcxd-get]}" "${rate[readers-get]}"
	row "XCAP element GET, the same" "${rate[mcxd-element]}" "${rate[readers-element]}"
}

# xcap_rates NAME SERVER KIND... puts the median of each kind in rate[NAME-KIND].
xcap_rates() {
	local kind run runs
	for kind in "${@:3}"; do
		runs=()
		for ((run = 0; run < RUNS; run++)); do runs+=("$(xcap_run "$2" "$kind" "$TRIAL")"); done
		echo "  $kind: ${runs[*]} per s"
		rate[$1-$kind]=$(median "${runs[@]}")
	done
}

# xcap_run SERVER KIND SECONDS prints the rate, or 0 if any request failed.
xcap_run() {
	wrk -t1 -c8 -d"$3s" -s "$bench/xcap.lua" "http://127.0.0.1:$http_port" -- "$1" "$2" "$(token 0)" |
		awk '/Non-2xx|Socket errors/ { print >"/dev/stderr"; failed = 1 }
			$1 == "Requests/sec:" { rate = int($2) } END { print (failed ? 0 : rate + 0) }'
}
