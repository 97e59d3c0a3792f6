#!/usr/bin/env bash
# Runs two partner systems on loopback, with a group that has members of both.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
servers=()
finish() {
	kill "${servers[@]}" 2>/dev/null || true
	wait
	rm -rf "$work"
}
trap finish EXIT
trap 'exit 0' INT TERM

mcxd=$work/mcxd
go build -o "$mcxd" ./cmd/mcxd

# start DOMAIN SIP HTTP PARTNER PARTNER_SIP PARTNER_HTTP
start() {
	"$mcxd" serve --demo --domain "$1" --data "$work/$1" --sip "127.0.0.1:$2" --http "127.0.0.1:$3" \
		--partner "$4=sip:127.0.0.1:$5,http://127.0.0.1:$6/xcap-root" >"$work/$1.out" &
	servers+=($!)
	until grep -qs '^ *Data' "$work/$1.out"; do
		kill -0 "$!" 2>/dev/null || { echo "$1 did not start" >&2; exit 1; }
		sleep 0.1
	done
}
start a.example 5060 8080 b.example 6060 9090
start b.example 6060 9090 a.example 5060 8080

# put DOMAIN HTTP PATH TYPE stores the document on the standard input.
put() {
	curl -fsS -X PUT -H "Authorization: Bearer $("$mcxd" token --domain "$1" --data "$work/$1" --admin operator)" \
		-H "Content-Type: application/$4+xml" --data-binary @- "http://127.0.0.1:$2/xcap-root/$3"
}
sed 's/patrol@mcx/joint@b/; s/Patrol/Joint/; s/alice@mcx/alice@b/; s/bob@mcx/bob@a/' testdata/documents/group.xml |
	put b.example 9090 org.openmobilealliance.groups/users/sip:operator@b.example/joint.xml vnd.oma.poc.groups
listed='<MCPTTGroupInfo index="1"><entry index="1"><uri-entry>sip:joint@b.example</uri-entry></entry></MCPTTGroupInfo>'
sed "s/dave@mcx/bob@a/; s/Dave/Bob/; s|<MaxAffiliationsN2>|$listed&|" testdata/documents/mcptt-user-profile.xml |
	put a.example 8080 org.3gpp.mcptt.user-profile/users/sip:bob@a.example/mcptt-user-profile-1.xml \
		vnd.3gpp.mcptt-user-profile

cat <<TEXT

Two systems are running. b.example owns sip:joint@b.example, with its own alice and the bob of a.example.

  a.example  SIP 127.0.0.1:5060  http://127.0.0.1:8080/
  b.example  SIP 127.0.0.1:6060  http://127.0.0.1:9090/

In two other terminals, watch the group at its owner, and join it from the other system:

  $mcxd client alice --domain b.example --server 127.0.0.1:6060 --password alice-demo watch joint wait
  $mcxd client bob --domain a.example --password bob-demo affiliate sip:joint@b.example wait

Ctrl-C stops both.
TEXT
wait -n
