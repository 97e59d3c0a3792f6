# shellcheck shell=bash disable=SC2154 # workload-publish.sh sets publish_rate
# mcxd at three times its highest rate, with one request in a hundred an emergency.

workload_overload() {
	local run rate peak rest shares=() excesses=() emergencies=() waits=() growths=() recoveries=()
	publish_search mcxd
	rate=${publish_rate[mcxd]}
	((rate > 0)) || die "mcxd holds no rate, so there is none to exceed"
	for ((run = 0; run < RUNS; run++)); do
		echo "Overload, mcxd"
		publish_setup mcxd
		rest=$(memory VmRSS)
		flood "$rate" "$TRIAL"
		peak=$useful
		flood $((rate * 3 / 2)) "$TRIAL"
		peak=$((useful > peak ? useful : peak))
		flood $((rate * 3)) "$DURATION"
		shares+=($((100 * useful / (peak > 0 ? peak : 1)))) growths+=($(($(memory VmHWM) - rest)))
		if ((sent > accepted)); then excesses+=($((100 * refused / (sent - accepted)))); fi
		emergencies+=("$urgent_share") waits+=("$urgent_p99")
		flood $((rate / 2)) "$TRIAL"
		recoveries+=($((100 * accepted / sent)))
	done
	figure "Overload at $((rate * 3))/s for $DURATION s: useful throughput, % of the peak" \
		"$(median "${shares[@]}")" - '>= 80'
	figure "  the excess that got 503 with Retry-After, %" "$(median "${excesses[@]}")" - '>= 99'
	figure "  emergency requests accepted, %" "$(median "${emergencies[@]}")" - '>= 99'
	figure "  emergency requests: time to the 200, p99, ms" "$(median "${waits[@]}")" -
	figure "  growth of resident memory, MB" "$(median "${growths[@]}")" - '<= 1000'
	figure "  accepted at half the highest rate just afterwards, %" "$(median "${recoveries[@]}")" - '>= 100'
}

# flood RATE SECONDS sets the figures that it prints.
# Useful is what was accepted, changed a group and was notified, per second.
flood() {
	local before line right repeated
	before=$(wc -l <notified.log)
	line=$("$work/bin/flood" -scenario "$bench/mcxd-publish.xml" -users run/users.csv \
		-from "127.0.0.1:$load_port" -to "127.0.0.1:$PORT" -rate "$1" -for "$2s")
	read -r sent accepted repeated refused urgent_share urgent_p99 elapsed <<<"$line"
	within 1 notified $((before + accepted)) || true
	right=$(delivered "$before")
	useful=$((((right < accepted ? right : accepted) - repeated) * 1000 / elapsed))
	printf '  %6d/s for %2d s  %d useful per s; %d sent, %d accepted (%d with no change), %d refused, %d notified\n' \
		"$1" "$2" "$useful" "$sent" "$accepted" "$repeated" "$refused" "$right"
}
