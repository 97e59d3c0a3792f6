## The settings of mcxd. After a change: systemctl restart mcxd
## To use an example, remove its "# ". docs/configuration.md lists every setting,
## and the package has it in /usr/share/doc/mcxd.

## The domain of this system's users and groups, and the realm of their passwords.
## Choose it first: stored passwords do not work for SIP under another.
domain: mcx.example

## The store and the token key. The systemd unit can write nowhere else.
data: /var/lib/mcxd

## Addresses whose P-Asserted-Identity is believed, such as an IMS core's.
# trust: [192.0.2.10, 198.51.100.0/24]

sip:
  ## UDP and TCP. Only this machine can connect until it is 0.0.0.0:5060 or the like.
  listen: 127.0.0.1:5060
  ## The address by which clients reach this server, if that is another.
  # advertise: mc.example.org:5060
  ## The user mcxd must be able to read these files.
  # tls:
  #   listen: 0.0.0.0:5061
  #   cert: /etc/mcxd/server.pem
  #   key: /etc/mcxd/server.key

http:
  ## XCAP, the API, the console and the login. Tokens and passwords pass here, so
  ## use TLS beyond this machine.
  listen: 127.0.0.1:8080
  ## The URL by which clients reach this server.
  # advertise: https://mc.example.org:8443
  # tls:
  #   listen: 0.0.0.0:8443
  #   cert: /etc/mcxd/server.pem
  #   key: /etc/mcxd/server.key

## The MC clients that may log users in by OpenID Connect, with their redirect URIs.
# login:
#   clients:
#     mcxd-client: ["http://127.0.0.1/callback"]

## An outside identity management server whose access tokens count.
# tokens:
#   issuers:
#     - jwks: https://idms.example.org/jwks

## The UDP ports for the media of calls, for a firewall.
# media:
#   ports: 20000-20999

log:
  ## At info, each refusal has a line with its reason: journalctl -u mcxd
  level: info
