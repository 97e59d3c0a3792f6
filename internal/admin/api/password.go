package api

import (
	"context"
	"net/http"
	"strings"

	"mcxd/internal/admin"
	"mcxd/internal/auth/accounts"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

type passwordInput struct {
	Named
	Body admin.Password
}

func (s *Server) setPassword(_ context.Context, in *passwordInput) (*struct{}, error) {
	id, err := parseID[ident.User](s, in.ID)
	if err != nil {
		return nil, err
	}
	return nil, s.config.Store.Update(func(tx *store.Tx) error {
		// Without a GMS, the profile may be unknown until the user has logged on, and that requires the password.
		// An IMPU has no profile, but a bare name without one is more likely a mistake.
		if s.config.Documents != nil && s.firstProfile(tx, id) == nil && !strings.ContainsAny(in.ID, "@:") {
			return admin.Refuse(http.StatusNotFound, "there is no user %s: for an IMPU, give its whole URI", id)
		}
		return s.storePassword(tx, id, in.Body.Password)
	})
}

func (s *Server) storePassword(tx *store.Tx, id ident.User, password string) error {
	if password == "" {
		s.config.Accounts.Remove(tx, ident.URI(id))
	} else if err := s.config.Accounts.Set(tx, ident.URI(id), password); err != nil {
		return invalid("%v", err)
	}
	return nil
}

// preparePassword returns no write if the password stays as it is.
func (j *userJob) preparePassword(s *Server) ([]admin.Write, error) {
	var password string
	if !j.deletes {
		if j.password == nil {
			return nil, nil
		}
		password = *j.password
	}
	if err := accounts.Acceptable(password); err != nil && password != "" {
		return nil, invalid("%v", err)
	}
	if view(s, func(r store.Reader) bool { return s.config.Accounts.Holds(r, ident.URI(j.id), password) }) {
		return nil, nil
	}
	return []admin.Write{{Store: func(tx *store.Tx) error { return s.storePassword(tx, j.id, password) }}}, nil
}
