package node

import (
	"net/http"

	"mcxd/internal/console"
)

func (n *node) mountConsole() error {
	console.Records{Trace: n.trace, Refusals: refusalsOf(n.log)}.Register(n.api.Huma())
	n.routes.mount("/", console.Files(http.HandlerFunc(noSuchPath)))
	n.routes.mount(console.LoginPath, console.Login{
		Admins: n.config.Trace.Admins, Accounts: n.accounts, Key: n.verifier.Key(), Lifetime: n.config.Tokens.Lifetime, Log: n.log,
	})
	return nil
}
