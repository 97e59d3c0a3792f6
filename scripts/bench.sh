#!/usr/bin/env bash
# Measures mcxd beside Kamailio on SQLite. docs/performance.md has the method and the variables.
#
# Usage: scripts/bench.sh [WORKLOAD...]
#
# A workload is a file bench/workload-NAME.sh with a function workload_NAME,
# built from bench/servers.sh (start, stop, CPU) and bench/load.sh (SIPp, the search).
set -euo pipefail
export LC_ALL=C PATH=$PATH:/usr/sbin
bench=$(cd "$(dirname "$0")/bench" && pwd)

: "${USERS:=10000}" "${DURATION:=10}" "${START_RATE:=1000}" "${MAX_RATE:=32000}" "${STEPS:=3}"
: "${TRIES:=1}" "${COMMON_RATE:=1000}" "${PORT:=25060}"

die() {
	echo "bench.sh: $*" >&2
	exit 1
}

# row LABEL MCXD KAMAILIO prints a line of the results, with the ratio.
row() {
	awk -v label="$1" -v ours="$2" -v theirs="$3" 'BEGIN {
		printf "%-52s %8s %9s %7s\n", label, ours, theirs, (ours + 0 && theirs + 0 ? sprintf("%.2fx", ours / theirs) : "-")
	}' >>"$work/results"
}

for file in "$bench"/*.sh; do
	# shellcheck source=/dev/null
	source "$file"
done
if (($# == 0)); then
	# shellcheck disable=SC2046 # one word for each function
	set -- $(compgen -A function workload_)
fi
for workload; do
	declare -F "workload_${workload#workload_}" >/dev/null || die "there is no workload $workload: see $bench/workload-*.sh"
done
for variable in USERS DURATION START_RATE MAX_RATE STEPS TRIES COMMON_RATE PORT; do
	[[ ${!variable} =~ ^[1-9][0-9]*$ || $variable=${!variable} == STEPS=0 ]] || die "$variable is ${!variable}, not a positive number"
done
[[ -r /proc/net/udp ]] || die "this needs Linux, for /proc"
for program in go sipp kamailio sqlite3; do
	command -v "$program" >/dev/null ||
		die "$program is missing. It takes Go and: apt install sip-tester sqlite3 kamailio kamailio-{presence,xml,sqlite}-modules"
done

work=$(mktemp -d "${TMPDIR:-/var/tmp}/mcxd-bench.XXXXXX")
trap 'stop_all; rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
cd "$work"

filesystem=$(stat -f -c %T .)
[[ $filesystem != tmpfs && $filesystem != ramfs ]] || die "$work is in memory, where nothing is durable: set TMPDIR to a folder on a disk"
(($(</proc/sys/net/core/rmem_max) >= socket_buffer)) || echo "Both servers will drop bursts: sysctl -w net.core.rmem_max=$socket_buffer" >&2

echo "$(nproc) cores,$(awk -F : '/^model name/ { print $2; exit }' /proc/cpuinfo), load $(cut -d ' ' -f 1 /proc/loadavg)"
echo "$(go env GOVERSION), $(kamailio -v | awk 'NR == 1 { print $2, $3 }'), $(sipp -v | grep -o 'SIPp v[0-9.]*' || true)"
prepare_servers
for workload; do
	"workload_${workload#workload_}"
done
printf '\n%-52s %8s %9s %7s\n' '' mcxd Kamailio ratio
cat "$work/results"
