#!/usr/bin/env bash
# Measures mcxd beside Kamailio on SQLite. docs/performance.md has the method and the variables.
#
# Usage: scripts/bench.sh [WORKLOAD...]
#
# A workload is a file bench/workload-NAME.sh with a function workload_NAME,
# built from bench/servers.sh (start, stop, CPU), bench/load.sh (SIPp, the search) and bench/report.sh.
set -euo pipefail
export LC_ALL=C TZ=UTC0 PATH=$PATH:/usr/sbin
bench=$(cd "$(dirname "$0")/bench" && pwd)

: "${USERS:=10000}" "${SIZE:=100000}" "${MEMBERS:=10000}" "${WATCHERS:=1000}" "${RUNS:=3}"
: "${DURATION:=40}" "${TRIAL:=3}" "${REST:=13}"
: "${START_RATE:=2000}" "${MAX_RATE:=64000}" "${STEPS:=3}" "${PORT:=25060}"

die() {
	echo "bench.sh: $*" >&2
	exit 1
}

for file in "$bench"/*.sh; do
	# shellcheck source=/dev/null
	source "$file"
done
(($# > 0)) || set -- publish subscribe fanout xcap overload size scaling
for workload; do
	declare -F "workload_$workload" >/dev/null || die "there is no workload $workload: see $bench/workload-*.sh"
done
for variable in USERS SIZE MEMBERS WATCHERS RUNS DURATION TRIAL REST START_RATE MAX_RATE STEPS PORT; do
	[[ ${!variable} =~ ^[1-9][0-9]*$ || $variable=${!variable} == STEPS=0 ]] ||
		die "$variable is ${!variable}, not a positive number"
done
[[ -r /proc/net/udp ]] || die "this needs Linux, for /proc"
for program in go sipp wrk kamailio sqlite3; do
	command -v "$program" >/dev/null ||
		die "$program is missing. It takes Go and:" \
			"apt install sip-tester wrk sqlite3 kamailio kamailio-{presence,xml,sqlite}-modules"
done

work=$(mktemp -d "${TMPDIR:-/var/tmp}/mcxd-bench.XXXXXX")
trap 'stop_all; report; rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
cd "$work"

filesystem=$(stat -f -c %T .)
[[ $filesystem != tmpfs && $filesystem != ramfs ]] ||
	die "$work is in memory, where nothing is durable: set TMPDIR to a folder on a disk"
(($(</proc/sys/net/core/rmem_max) >= socket_buffer)) ||
	echo "Both servers will drop bursts: sysctl -w net.core.rmem_max=$socket_buffer" >&2

echo "$(nproc) cores,$(awk -F : '/^model name/ { print $2; exit }' /proc/cpuinfo)," \
	"load $(cut -d ' ' -f 1 /proc/loadavg)"
echo "$(go env GOVERSION), $(kamailio -v | awk 'NR == 1 { print $2, $3 }')," \
	"$(sipp -v | grep -o 'SIPp v[0-9.]*' || true)"
CGO_ENABLED=0 go -C "$bench/../.." build -trimpath -o "$work/bin/" ./cmd/mcxd ./scripts/bench/...
[[ -z ${APART:-} ]] || keep_apart
for workload; do
	"workload_$workload"
done
