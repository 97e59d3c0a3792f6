package policy

import "mcxd/internal/ident"

// Profile is what a user profile means. It is immutable once built.
type Profile struct {
	User     ident.User
	Disabled bool
}
