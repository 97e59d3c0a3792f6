# shellcheck shell=bash disable=SC2154 # bench.sh sets bench
# XCAP with wrk, on 100 group documents that are the same for both servers.

workload_xcap() {
	local server kind run size
	local -A rate
	populate "$USERS" 100
	for server in mcxd kamailio; do
		echo "XCAP, $server"
		start_server "$server"
		xcap_run "$server" put 2 >/dev/null # Kamailio has no documents yet
		for kind in get element put; do
			local runs=()
			for ((run = 0; run < RUNS; run++)); do runs+=("$(xcap_run "$server" "$kind" "$TRIAL")"); done
			echo "  $kind: ${runs[*]} per s"
			rate[$server-$kind]=$(median "${runs[@]}")
		done
	done
	size=$(wc -c <document.xml)
	row "XCAP GET of $size bytes, per s" "${rate[mcxd-get]}" "${rate[kamailio-get]}" '>= 3'
	row "XCAP element GET, per s" "${rate[mcxd-element]}" "${rate[kamailio-element]}" '>= 3'
	row "XCAP PUT of $size bytes, per s" "${rate[mcxd-put]}" "${rate[kamailio-put]}" '>= 1.5'
}

# xcap_run SERVER KIND SECONDS gives the rate, or 0 if any request failed.
xcap_run() {
	wrk -t1 -c8 -d"$3s" -s "$bench/xcap.lua" "http://127.0.0.1:$http_port" -- "$1" "$2" "$(token 0)" |
		awk '/Non-2xx|Socket errors/ { print >"/dev/stderr"; failed = 1 } $1 == "Requests/sec:" { rate = int($2) } END { print (failed ? 0 : rate + 0) }'
}
