# shellcheck shell=bash disable=SC2154 # bench.sh sets work
# Collects the results. A target is ">= N" or "<= N". A figure that could not be measured is "-", and misses it.

# percentile P reads numbers, and prints the one that P percent do not exceed.
percentile() {
	sort -g | awk -v p="$1" 'NF { value[++n] = $1 }
		END { at = int(n * p / 100) + 1; if (at > n) at = n; print (n ? value[at] : "-") }'
}

median() { printf '%s\n' "$@" | percentile 50; }

# row LABEL MCXD KAMAILIO [TARGET] has a target for the ratio of the two.
row() { result "$1" "$2" "$3" "$(ratio "$2" "$3")" x "${4:-}"; }

# figure LABEL MCXD KAMAILIO [TARGET] has a target for mcxd's own figure.
figure() { result "$1" "$2" "$3" "$2" '' "${4:-}"; }

# growth LABEL LARGE SMALL compares mcxd with itself at a tenth of the size.
growth() { result "$1 (from $3)" "$2" - "$(ratio "$2" "$3")" x '<= 12'; }

ratio() { awk -v a="$1" -v b="$2" 'BEGIN { print (a + 0 && b + 0 ? a / b : "-") }'; }

result() {
	awk -v label="$1" -v ours="$2" -v theirs="$3" -v judged="$4" -v unit="$5" -v target="$6" '
		function shown(value) {
			return value == "-" ? value : sprintf(value < 100 && value != int(value) ? "%.1f" : "%.0f", value)
		}
		BEGIN {
			split(target, t, " ")
			met = judged != "-" && (t[1] == ">=" ? judged + 0 >= t[2] : judged + 0 <= t[2])
			printf "%-60s %8s %9s %7s  %-8s %s\n", label, shown(ours), shown(theirs),
				(unit && judged != "-" ? sprintf("%.2fx", judged) : "-"),
				(target ? target unit : ""), (target ? (met ? "met" : "missed") : "")
		}' >>"$work/results"
}

report() {
	[[ -s $work/results ]] || return 0
	printf '\n%-60s %8s %9s %7s  %s\n' "After $SECONDS s" mcxd Kamailio ratio target
	cat "$work/results"
}
