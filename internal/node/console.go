package node

import (
	"net/http"

	"mcxd/internal/admin/console"
	"mcxd/internal/observe/refusallog"
)

func (n *Node) mountConsole() error {
	console.Records{Trace: n.trace, Refusals: refusalsOf(n.log)}.Register(n.api.Huma())
	// A client with the wrong XCAP root ends up here. The trace omits it, so it is logged.
	n.routes.mount("/", console.Files(refusallog.Logged(n.log, "no-such-path", http.HandlerFunc(noSuchPath))))
	login := console.Login{
		Admins: n.config.Trace.Admins, Store: n.store, Accounts: n.accounts,
		Key: n.verifier.Key(), Lifetime: n.config.Tokens.Lifetime, Log: n.log,
	}
	n.verifier.FollowBasis(login.Basis)
	n.routes.mount(console.LoginPath, login)
	return nil
}
