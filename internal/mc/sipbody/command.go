package sipbody

import (
	"fmt"
	"strings"

	"mcxd/internal/lib/unsupported"
	"mcxd/internal/mc/ident"
)

const commandNS = "urn:3gpp:ns:affiliationCommand:1.0"

// CheckCommand checks the body of a negotiated affiliation change (TS 24.379 F.4).
func CheckCommand(body string) error {
	root, err := parse(body, "affiliation-command", "command-list", commandNS)
	if err != nil {
		return err
	}
	groups := 0
	for _, list := range append(root.All(commandNS, "affiliate"), root.All(commandNS, "de-affiliate")...) {
		for _, group := range list.All(commandNS, "group") {
			if _, err := ident.ParseGroup(group.Value()); err != nil {
				return fmt.Errorf("the affiliation-command body: <group>: %w", err)
			}
			groups++
		}
	}
	if groups == 0 {
		return unsupported.Errorf("the affiliation-command body names no group")
	}
	return nil
}

// ForRelay returns a body as the same XML with no empty CRLF line, at which MCOP
// would cut it, and nothing before its declaration.
func ForRelay(body string) string {
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimSpace(body))
}
