package harness

import (
	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
)

// The names of the user agents, so that a test needs only this package.

type (
	Agent        = ua.Agent
	Call         = ua.Call
	Client       = ua.Client
	Header       = ua.Header
	Message      = ua.Message
	Part         = ua.Part
	Regroup      = ua.Regroup
	Service      = ua.Service
	State        = ua.State
	Subscription = ua.Subscription
	Transport    = ua.Transport
)

const (
	Domain    = ua.Domain
	Forever   = ua.Forever
	TCP       = ua.TCP
	TLS       = ua.TLS
	UDP       = ua.UDP
	UDPAndTCP = ua.UDPAndTCP
	Timeout   = ua.Timeout
	GroupType = httpua.GroupType
)

var (
	ClientID      = ua.ClientID
	Eventually    = ua.Eventually
	Filter        = ua.Filter
	Match         = ua.Match
	ReservePorts  = ua.ReservePorts
	Services      = ua.Services
	Unique        = ua.Unique
	URI           = ua.URI
	GroupPath     = httpua.GroupPath
	TemporaryPath = httpua.TemporaryPath
)
