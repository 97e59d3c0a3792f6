# shellcheck shell=bash disable=SC2154,SC2034 # the other files set and read these variables
# The PUBLISH workload on PostgreSQL: one node, two nodes, and Kamailio. With two, a user
# publishes at one node and is subscribed at the other, so every NOTIFY crosses.

workload_cluster() {
	local setup p99=- RUNS=1 DURATION=$((DURATION < 8 ? DURATION : 8))
	local START_RATE=$((START_RATE < 1000 ? START_RATE : 1000))
	local database="postgres://mcxd@127.0.0.1:$((PORT + 4))/postgres" other_port=$((PORT + 5)) postgres
	local -A best cost
	postgres=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
	[[ -x $postgres/initdb && -d /usr/share/kamailio/postgres ]] ||
		die "this workload takes: apt install postgresql kamailio-postgres-modules"
	cluster_populate
	for setup in kamailio one two; do
		echo "PUBLISH + NOTIFY on PostgreSQL: $setup"
		search "$DURATION" cluster_trial "$setup"
		best[$setup]=$highest cost[$setup]=$(median "${costs[@]}")
	done
	if ((best[two] > 1)); then
		echo "PUBLISH to NOTIFY across nodes at half that rate"
		cluster_trial two $((best[two] / 2)) "$TRIAL" -trace_logs -log_file sent.log || true
		p99=$(delays | cut -d ' ' -f 2 | percentile 99)
	fi
	stop_all
	companions=()
	row "PostgreSQL, one node: highest clean rate for $DURATION s, per s" "${best[one]}" "${best[kamailio]}" '>= 2'
	row "  CPU per operation, with PostgreSQL's, us" "${cost[one]}" "${cost[kamailio]}"
	row "PostgreSQL, two nodes: highest clean rate for $DURATION s, per s" "${best[two]}" "${best[kamailio]}" '>= 2'
	row "  CPU per operation, with PostgreSQL's, us" "${cost[two]}" "${cost[kamailio]}"
	figure "  NOTIFY across nodes at half the highest rate, p99, ms" "$p99" - '<= 50'
}

# cluster_populate leaves a database with the users and Kamailio's tables in postgres.initial.
cluster_populate() {
	populate $((USERS < 4000 ? USERS : 4000)) 100
	as_postgres=()
	rm -rf run postgres postgres.initial
	mkdir postgres
	if ((EUID == 0)); then # as whom PostgreSQL does not run
		as_postgres=(setpriv --reuid postgres --regid postgres --clear-groups)
		chmod o+x "$work" .
		chown postgres postgres
	fi
	"${as_postgres[@]}" "$postgres/initdb" -N -A trust -U mcxd -D postgres >/dev/null
	cp -a mcxd.initial run
	start_postgres
	cat /usr/share/kamailio/postgres/{standard,presence}-create.sql | "$postgres/psql" -q "$database"
	start_node server.log "$PORT" "$http_port"
	"$work/bin/provision" -xcap "http://127.0.0.1:$http_port/xcap-root" -data run -users "$users" -station 100
	for _ in mcxd postgres; do
		kill "${started[-1]}"
		end_offer
	done
	mv postgres postgres.initial
	# These scenarios send each call to the port in a further column.
	local to='<nop><action><setdest host="127.0.0.1" port="[fieldN]" protocol="udp"/></action></nop>'
	sed "/<scenario /a ${to/N/2}" "$bench/mcxd-subscribe.xml" >two-subscribe.xml
	sed -e "/<scenario /a ${to/N/6}" -e 's/etag]"/etag];[field6]"/' "$bench/mcxd-publish.xml" >two-publish.xml
}

start_postgres() {
	spawn postgres.log "${as_postgres[@]}" "$postgres/postgres" -D postgres -p $((PORT + 4)) \
		-c listen_addresses=127.0.0.1 \
		-c unix_socket_directories= -c shared_buffers=256MB -c max_wal_size=4GB -c dynamic_shared_memory_type=mmap
	companions=($!)
	within 30 "$postgres/pg_isready" -q -d "$database" || die "PostgreSQL did not start: $(<postgres.log)"
}

# start_node LOG SIP_PORT HTTP_PORT
start_node() {
	: >"$1"
	spawn "$1" env MCXD_LOCATION_REPORT_INTERVAL=0 \
		"$work/bin/mcxd" serve --data run --store "$database" --sip "127.0.0.1:$2" --http "127.0.0.1:$3"
	server_pid=$!
	within 60 grep -qs '^  Data ' "$1" || die "mcxd did not start: $(<"$1")"
}

# with_ports FILE EVEN ODD adds a column with the port for the user's number.
with_ports() { awk -F ';' -v even="$2" -v odd="$3" '{ print $0 (NR == 1 ? "" : ";" ($1 % 2 ? odd : even)) }' "$1"; }

# cluster_trial kamailio|one|two RATE SECONDS [OPTION...] is publish_trial on a fresh copy of the database.
cluster_trial() {
	local scenario=$bench/mcxd
	stop_all
	within 10 unbound "$PORT" || die "UDP port $PORT is in use: set PORT"
	rm -rf postgres
	cp -a postgres.initial postgres
	start_postgres
	start_sink
	mkdir -p load
	cp themselves.csv users.csv load
	if [[ $1 == kamailio ]]; then
		scenario=$bench/kamailio
		spawn server.log kamailio -f "$bench/kamailio.cfg" -DD -E -w run -Y "$PWD/run" -m 2048 -M 64 -x tlsf \
			-l "udp:127.0.0.1:$PORT" -A TCP_WORKERS=1 -A "ADDRESS=\"sip:127.0.0.1:$PORT\"" -A "DBURL=\"$database\""
		server_pid=$!
		within 60 kamailio_ready || die "Kamailio did not start: $(<server.log)"
	else
		if [[ $1 == two ]]; then
			scenario=$PWD/two
			with_ports themselves.csv "$PORT" "$other_port" >load/themselves.csv
			with_ports users.csv "$other_port" "$PORT" >load/users.csv
			start_node other.log "$other_port" 0
			companions+=("$server_pid")
		fi
		start_node server.log "$PORT" "$http_port"
		for_each_user "$bench/mcxd-register.xml" -inf tokens.csv
	fi
	publish_once "$scenario" load
	hold "$2" "$3" delivered "$scenario-publish.xml" -inf run/users.csv "${@:4}"
}
