package policy

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// BindingSource is access to the bindings between MC service IDs and IMPUs that service authorisation
// makes (TS 24.379 7.3).
type BindingSource interface {
	// UsersAt lists the users of a service that are bound to an IMPU which its owner has proved. With
	// claimed it also lists those that only their own access token has put there.
	UsersAt(r store.Reader, svc service.ID, impu ident.URI, claimed bool) []ident.User
	// IMPUsOf lists the IMPUs of a user's clients in a service.
	IMPUsOf(r store.Reader, svc service.ID, user ident.User) []ident.URI
	// ObserveBindings calls seen when a user asks for authorisation at those IMPUs, whatever the result,
	// and when its registration there ends. seen must not block or use the store. Call it once, before
	// the node starts to serve.
	ObserveBindings(seen func(user ident.User, impus []ident.URI))
}
