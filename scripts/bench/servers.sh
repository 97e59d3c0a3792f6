# shellcheck shell=bash disable=SC2154 # bench.sh sets bench and work
# Starts and stops the servers. Each start is from the same state, in the folder run.

started=() # the IDs of the running processes that this script has started
companions=() # those of them whose CPU counts as the server's
on_own_cores=() # what starts a server

# keep_apart gives half of the cores to the server, and the others to the load.
keep_apart() {
	local cores
	cores=$(nproc)
	((cores > 1)) || die "APART needs two cores"
	on_own_cores=(taskset -c "0-$((cores / 2 - 1))")
	taskset -cp "$((cores / 2))-$((cores - 1))" $$ >/dev/null
}

# spawn LOG COMMAND... starts a process that stop_all ends.
spawn() {
	"${@:2}" >"$1" 2>&1 &
	started+=($!)
}

# family PID lists a process and its children.
family() { echo "$1" "$(cat /proc/"$1"/task/*/children 2>/dev/null)"; }

# stop_all kills, because Kamailio can take a minute to free its memory.
stop_all() {
	local pid
	for pid in "${started[@]}"; do
		# shellcheck disable=SC2046 # one word for each process
		kill -KILL $(family "$pid") || true
		wait "$pid" || true
	done 2>/dev/null
	started=()
}

# within SECONDS COMMAND... waits for the command to succeed.
within() {
	local tries=$(($1 * 20))
	until "${@:2}"; do
		((tries-- > 0)) || return 1
		sleep 0.05
	done
}

bound() { grep -q "^ *[0-9]*: [0-9A-F]*:$(printf %04X "$1") " /proc/net/udp; }
unbound() { ! bound "$1"; }

# cpu_ms prints the user and system time of all the server's processes.
cpu_ms() {
	local pid
	for pid in $(for pid in "$server_pid" "${companions[@]}"; do family "$pid"; done); do
		cat "/proc/$pid/stat" 2>/dev/null || true
	done |
		awk -v hertz="$(getconf CLK_TCK)" '{ ticks += $14 + $15 } END { print int(ticks * 1000 / hertz) }'
}

# memory VmRSS|VmHWM prints mcxd's resident memory in MB: now, or the most since forget_peak.
memory() { awk -v name="$1:" '$1 == name { print int($2 * 1024 / 1e6) }' "/proc/$server_pid/status"; }
forget_peak() { echo 5 >"/proc/$server_pid/clear_refs"; }

# populate USERS STATION [GROUPS] enters a folder with the state that each server starts
# from, and makes that the first time. STATION users share GROUPS groups.
populate() {
	local folder=$work/$1-$2-${3:-6}
	users=$1
	stop_all
	mkdir -p "$folder"
	cd "$folder" || exit
	[[ ! -d mcxd.initial ]] || return 0
	echo "Storing $users users, in groups of $2"
	mkdir mcxd.initial kamailio.initial
	start_server mcxd
	"$work/bin/provision" -xcap "http://127.0.0.1:$http_port/xcap-root" -data run \
		-users "$users" -station "$2" -groups "${3:-6}"
	kill "$server_pid"
	wait "$server_pid"
	started=()
	cp -a run/. mcxd.initial
	cat /usr/share/kamailio/db_sqlite/{standard,presence}-create.sql |
		sqlite3 -cmd 'PRAGMA journal_mode=WAL' kamailio.initial/kamailio.db >/dev/null
	awk -F ';' 'NR == 1 { print; next } { print $1 ";" $1 }' users.csv >themselves.csv
}

# token USER prints the access token of a user's number.
token() { awk -F ';' -v user="$1" '$1 == user { print $3; exit }' tokens.csv; }

free_ports() {
	local port
	stop_all
	for port in "$PORT" "$sink_port" "$load_port"; do
		within 10 unbound "$port" || die "UDP port $port is in use: set PORT"
	done
}

# start_server mcxd|kamailio ends whatever runs, and starts that server on $PORT.
start_server() {
	free_ports
	rm -rf run
	cp -a "$1.initial" run
	launch "$1"
}

# launch mcxd|kamailio starts the server on the state in run, and waits until it is ready.
launch() {
	: >server.log
	"spawn_$1"
	server_pid=$!
	within 60 "$1_ready" || die "$1 did not start: $(<server.log)"
	# Kamailio's processes open SQLite all at once, and it exits if one finds that locked.
	if [[ $1 == kamailio ]] && sleep 0.5 && grep -q 'init_child failed' server.log; then
		((${2:-0} < 5)) || die "kamailio did not start: $(<server.log)"
		free_ports
		launch kamailio $((${2:-0} + 1))
	fi
}

spawn_mcxd() {
	spawn server.log "${on_own_cores[@]}" env MCXD_LOCATION_REPORT_INTERVAL=0 \
		"$work/bin/mcxd" serve --data run --sip "127.0.0.1:$PORT" --http "127.0.0.1:$http_port"
}

mcxd_ready() { grep -qs '^  Data ' server.log; }

spawn_kamailio() {
	local database=$PWD/run/kamailio.db
	spawn server.log "${on_own_cores[@]}" kamailio -f "$bench/kamailio.cfg" -DD -E -w run -Y "$PWD/run" \
		-m 2048 -M 64 -x tlsf \
		-l "udp:127.0.0.1:$PORT" -l "tcp:127.0.0.1:$http_port" \
		-A "TCP_WORKERS=${tcp_workers:-1}" -A "ADDRESS=\"sip:127.0.0.1:$PORT\"" \
		-A "DBURL=\"sqlite:///$database\"" -A "DBFILE=\"$database=WAL;\""
}

kamailio_ready() { bound "$PORT" || grep -q 'init_child failed' server.log; }
