package layout

// layers is the import order, from the top down. A package may import only packages on a lower line, so two entries
// on one line are independent. An entry that ends in "/..." covers a folder and everything in it, and the packages in
// that folder may import each other. Test files are exempt.
var layers = []patterns{
	{"internal/test/..."},
	{"mcserver/mcservertest"}, // starts a whole node, so it is above its parent folder
	{"cmd/mcxd", "scripts/..."},
	{"cmd/mcxd/internal/..."},
	{"internal/conformance/..."},
	{"internal/client"},
	{"internal/node"},

	{"mcserver"},
	{"mcserver/internal/call"},
	{"mcserver/internal/subscription"},
	{"mcserver/internal/dynamicdata"},
	{"mcserver/internal/regroup"},
	{"mcserver/internal/partner"},
	{"mcserver/internal/emergency"},
	{"mcserver/internal/authorisation"},
	{"mcserver/internal/affiliation"},
	{"mcserver/internal/alias"},
	{"mcserver/internal/location"},
	{"mcserver/internal/userrecord"},
	{"mcserver/internal/delivery"},
	{"mcserver/internal/outbound"},
	{"mcserver/internal/request"},
	{"mcserver/internal/tables"},
	{"mcserver/internal/rules"},
	{"mcserver/internal/refuse"},
	{"mcserver/internal/model"},

	{"internal/remote/..."},

	{"gms"},
	{"gms/internal/cms", "gms/internal/dynamicdata"},
	{"gms/internal/docstore"},
	{"gms/internal/access", "gms/internal/mikey", "gms/internal/packed", "gms/internal/redact"},

	{"internal/admin/..."},
	{"internal/media/..."},
	{"sip/...", "xcap/...", "schemas"},
	{"internal/config"},
	{"internal/auth/..."},
	{"internal/observe/..."},
	{"internal/peering"},
	{"internal/sipstack/..."},
	{"internal/demo"},
	{"internal/mc/..."},
	{"internal/clusterbus"},
	{"internal/store/..."},
	{"internal/xml/..."},
	{"internal/lib/..."},
}

// restrictions forbid some imports that the layers allow.
var restrictions = []struct {
	importers, forbidden, except patterns
	reason                       string
}{
	{
		importers: patterns{"mcserver", "mcserver/internal/...", "internal/remote/..."},
		forbidden: patterns{"gms/..."},
		reason:    "the MC service server and the GMS can run in separate processes",
	},
	{
		importers: patterns{"sip/..."},
		forbidden: mcSpecific,
		except:    patterns{"internal/mc/ident"}, // for the canonical form of a URI
		reason:    "sip implements only the RFCs",
	},
	{
		importers: patterns{"xcap/..."},
		forbidden: mcSpecific,
		reason:    "xcap implements only the RFCs",
	},
}

// mcSpecific lists the packages below sip and xcap that implement parts of the 3GPP MC specifications.
var mcSpecific = patterns{
	"internal/mc/...", "internal/auth/idms", "internal/auth/token", "internal/config", "internal/demo",
}

// maxInternalEntries keeps internal/ short enough to read as a list of layers.
const maxInternalEntries = 20

// The rules are pure: a decision depends only on its arguments, which include the time.
var (
	purePackages  = patterns{"mcserver/internal/rules/..."}
	impureImports = patterns{
		"internal/store/...", "sip/...", "mcserver/internal/tables", "sync/...", "os/...", "net/...",
	}
	clockFunctions = map[string][]string{
		"time":    {"Now", "Since", "Until", "Sleep", "After", "AfterFunc", "NewTimer", "NewTicker", "Tick"},
		"context": {"WithTimeout", "WithTimeoutCause", "WithDeadline", "WithDeadlineCause"},
	}
)
