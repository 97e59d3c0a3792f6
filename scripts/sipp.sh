#!/usr/bin/env bash
# Runs one scenario of testdata/sipp with SIPp, prints the messages and ends with a verdict.
set -euo pipefail
scenarios=$(cd "$(dirname "$0")/../testdata/sipp" && pwd)

usage() {
	cat <<END
Usage: scripts/sipp.sh NAME [USER [GROUP]]

NAME   register, authorise, affiliate, watch, deaffiliate, deregister, regroup,
       remote-mandatory, remote-negotiated, remote-accept, leave-area or emergency-call;
       or the path of a scenario of your own, ending in .xml
USER   the name in the SIP identity (alice)
GROUP  a name or a URI (fire-north; for leave-area, fenced)

Variables, with defaults that suit "mcxd serve --demo":
  SERVER     127.0.0.1:5060
  TRANSPORT  udp, or tcp
  LOCAL      SIPp's own address (loopback); set it for a server on another host
  DOMAIN     mcx.example
  PSI        sip:mcptt@DOMAIN
  AUTH_USER  the digest user name (USER)
  PASSWORD   USER-demo
  TOKEN      the access token, for authorise
  MCID       the MCPTT ID, as a name or a URI (USER)
  CLIENT     the client ID (a urn:uuid: made from USER)
  TARGET     whom a remote change is for, as a name or a URI (bob)
  INSIDE     latitude,longitude as TS 23.032 codes, for leave-area (Paris)
  OUTSIDE    the same (50 N, north of Paris)
  REGROUP    the ID of the regroup, as a name or a URI (incident)
  WITH       the group that is regrouped with GROUP (fire-south)
  TEMPLATE   the regroup's preconfigured group (template)
  WAIT       seconds to wait for a message; watch ends after so long a silence (5)
  VERBOSE    1 prints every message in full

Exit status: 0 passed, 1 failed, 2 could not run.
END
}

die() {
	echo "sipp.sh: $*" >&2
	exit 2
}

uri() { if [[ $1 == *:* ]]; then echo "$1"; else echo "sip:$1@$domain"; fi; }

# Prints the message that show has gathered: one line, and all of it if it carries state.
print_message() {
	[[ -n $first ]] || return 0
	echo "$arrow ${first% SIP/2.0}${note:+  ($note)}"
	if [[ ${VERBOSE:-0} == 1 || $arrow == '<--' && $first =~ ^(NOTIFY|MESSAGE) && $note != *terminated* ]]; then
		printf '%s\n' "$rest"
	fi
}

# Turns SIPp's message trace into a transcript, as it comes.
show() {
	local LC_ALL=C line arrow size first note rest
	while IFS= read -r line; do
		case $line in
		???' message sent '*) arrow='-->' ;;
		???' message received '*) arrow='<--' ;;
		*) continue ;;
		esac
		size=${line//[^0-9]/} first='' note='' rest=''
		read -r line
		while ((size > 0)) && IFS= read -r line; do
			size=$((size - ${#line} - 1))
			line=${line//[$'\001'-$'\010'$'\013'-$'\037']/}
			if [[ -z $first ]]; then first=${line#SIP/2.0 }; else rest+="      $line"$'\n'; fi
			case $line in
			Event:* | 'Expires: 0' | Subscription-State:*) note+="${note:+, }$line" ;;
			Warning:*) [[ $first == 401* ]] || note+="${note:+, }$line" ;;
			esac
		done
		if [[ $first == [3-6]* ]]; then echo "$first${note:+ ($note)}" >"$work/refusal"; else : >"$work/refusal"; fi
		[[ $arrow == '-->' ]] || : >"$work/heard"
		print_message
	done
}

# SIPp cannot be told to take any free SIP port: left alone it takes 5060. It
# does search for its media and control ports.
run_sipp() {
	local port=$((20000 + RANDOM % 10000))
	sipp "$server" -sf "$file" -oocsf "$scenarios/out-of-call.xml" -m 1 -r 1000 -t "$mode" \
		-i "$address" -p "$port" -bind_local -mi 127.0.0.1 -mp $((10000 + RANDOM % 4000 * 2)) -ci 127.0.0.1 \
		-nostdin -default_behaviors abortunexp -recv_timeout "${wait}s" \
		-s "$user" -au "${AUTH_USER:-$user}" -ap "${PASSWORD:-$user-demo}" -auth_uri "$domain" \
		-key domain "$domain" -key psi "${PSI:-sip:mcptt@$domain}" -key token "${TOKEN:-}" \
		-key mcid "$(uri "${MCID:-$user}")" -key client "$client" \
		-key group "$(uri "$group")" -key target "$(uri "${TARGET:-bob}")" \
		-key inside_latitude "${inside%,*}" -key inside_longitude "${inside#*,}" \
		-key outside_latitude "${outside%,*}" -key outside_longitude "${outside#*,}" \
		-key regroup "$(uri "${REGROUP:-incident}")" -key other_group "$(uri "${WITH:-fire-south}")" \
		-key template "$(uri "${TEMPLATE:-template}")" \
		-trace_msg -message_file /dev/fd/3 -trace_err -error_file "$work/errors" \
		3>&1 >/dev/null 2>"$work/stderr" | show
}

# Says why SIPp failed.
cause() {
	local errors
	errors=$(cat "$work/errors" "$work/stderr" 2>/dev/null || true)
	if [[ $errors =~ Check\ failed:\ ([^$'\n']*) ]]; then
		echo "${BASH_REMATCH[1]%%[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]$'\t'*}"
	elif [[ -s $work/refusal ]]; then
		echo "the server answered $(<"$work/refusal")"
	elif [[ ! -e $work/heard && $errors =~ timeout|refused|connect ]]; then
		echo "nothing answers at $server over $transport. Start a server (go run ./cmd/mcxd serve --demo), or set SERVER"
	elif [[ $errors =~ with\ regexp\ (\'[^$'\n']*\') ]]; then
		echo "the last message does not match ${BASH_REMATCH[1]}"
	elif [[ $errors == *timeout* ]]; then
		echo "the next message did not come within $wait s"
	else
		echo "SIPp says: $errors"
	fi
}

case ${1:-} in
-h | --help) usage && exit ;;
'') usage >&2 && exit 2 ;;
esac
name=$1 user=${2:-alice} group=${3:-fire-north}
case $name in
/*.xml) file=$name ;;
*.xml) file=$PWD/$name ;;
*) file=$scenarios/$name.xml ;;
esac
[[ $name != leave-area ]] || group=${3:-fenced}
server=${SERVER:-127.0.0.1:5060} transport=${TRANSPORT:-udp} domain=${DOMAIN:-mcx.example} wait=${WAIT:-5}
inside=${INSIDE:-4553765,109620} outside=${OUTSIDE:-4660337,109620}
client=${CLIENT:-$(printf 'urn:uuid:00000000-0000-4000-8000-%012x' "$(cksum <<<"$user" | cut -d ' ' -f 1)")}

(($# <= 3)) || die "too many arguments: see --help"
[[ -f $file && $name != out-of-call ]] || die "there is no scenario $name: see --help"
[[ $user != *[:@]* ]] || die "USER is a bare name such as alice: set DOMAIN and MCID for the rest"
[[ $wait =~ ^[1-9][0-9]*$ ]] || die "WAIT is $wait, not a number of seconds"
[[ $name != authorise || -n ${TOKEN:-} ]] ||
	die "authorise needs an access token: TOKEN=\$(go run ./cmd/mcxd token $user)"
case $transport in
udp | UDP) mode=u1 ;;
tcp | TCP) mode=t1 ;;
*) die "TRANSPORT is $transport, not udp or tcp" ;;
esac
case $server in
127.* | localhost*) address=${LOCAL:-127.0.0.1} ;;
'[::1]'*) address=${LOCAL:-::1} ;;
*) address=${LOCAL:-} ;;
esac
[[ -n $address ]] || die "$server is not on loopback: set LOCAL to the address by which it reaches this host"
command -v sipp >/dev/null ||
	die "SIPp is not installed: apt install sip-tester (Debian, Ubuntu), dnf install sipp, or brew install sipp"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

echo "$name: sip:$user@$domain at $server over $transport"
for _ in 1 2 3 4 5; do
	if run_sipp; then
		echo "PASSED: $name"
		exit
	fi
	grep -qs 'Address already in use' "$work/stderr" || break
done
echo "FAILED: $name: $(cause)"
exit 1
