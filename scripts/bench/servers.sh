# shellcheck shell=bash disable=SC2154 # bench.sh sets bench and work
# Starts and stops the servers. Each start is from the same state, in $work/run.

started=() # the IDs of the running processes that this script has started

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

# cpu_ticks gives the user and system time of all the server's processes.
cpu_ticks() {
	local pid
	for pid in $(family "$server_pid"); do cat "/proc/$pid/stat"; done | awk '{ ticks += $14 + $15 } END { print ticks }'
}

# prepare_servers builds mcxd, and makes the state that each server starts from.
prepare_servers() {
	echo "Building mcxd, and storing $USERS users and their groups"
	CGO_ENABLED=0 go -C "$bench/../.." build -o "$work/bin/" ./cmd/mcxd ./scripts/bench/provision
	mkdir mcxd.initial kamailio.initial
	start_server mcxd
	bin/provision -xcap "$(awk '$1 == "XCAP" { print $2 }' server.log)" -data run -users "$USERS"
	kill "$server_pid"
	wait "$server_pid"
	started=()
	cp -a run/. mcxd.initial
	cat /usr/share/kamailio/db_sqlite/{standard,presence}-create.sql |
		sqlite3 -cmd 'PRAGMA journal_mode=WAL' kamailio.initial/kamailio.db >/dev/null
}

# start_server mcxd|kamailio ends whatever runs, and starts that server on $PORT.
start_server() {
	local port
	stop_all
	for port in "$PORT" "$sink_port" "$load_port"; do
		within 10 unbound "$port" || die "UDP port $port is in use: set PORT"
	done
	rm -rf run
	cp -a "$1.initial" run
	"spawn_$1"
	server_pid=$!
	within 30 "$1_ready" || die "$1 did not start: $(<server.log)"
}

spawn_mcxd() {
	spawn server.log env MCXD_LOCATION_REPORT_INTERVAL=0 bin/mcxd serve --data run --sip "127.0.0.1:$PORT" --http 127.0.0.1:0
}

mcxd_ready() { grep -qs '^  Data ' server.log; }

spawn_kamailio() {
	local database=$work/run/kamailio.db
	spawn server.log kamailio -f "$bench/kamailio.cfg" -DD -E -w run -Y "$work/run" -m 2048 -M 64 -x tlsf -l "udp:127.0.0.1:$PORT" \
		-A "ADDRESS=\"sip:127.0.0.1:$PORT\"" -A "DBURL=\"sqlite:///$database\"" -A "DBFILE=\"$database=WAL;\""
}

kamailio_ready() { bound "$PORT"; }
