package store

import "crypto/rand"

// Secret returns the value of that name which all nodes share, such as a key. The
// first caller's candidate is stored. A secret is not exported, and survives a Restore.
//
// Call it at start: like NewTable, it then waits for a database that is unavailable.
func (s *Store) Secret(name string, candidate []byte) (value []byte, err error) {
	table, err := s.secretTable()
	if err != nil {
		return nil, err
	}
	getOrPut := func() error {
		return s.Update(func(tx *Tx) error {
			if table.Get(tx, name) == nil {
				table.Put(tx, name, &candidate)
			}
			value = *table.Get(tx, name)
			return nil
		})
	}
	if s.cluster != nil {
		err = s.cluster.retryAtStart(getOrPut)
	} else {
		err = getOrPut()
	}
	return value, err
}

// RandomSecret is Secret for a random key.
func (s *Store) RandomSecret(name string) (key [32]byte, err error) {
	candidate := make([]byte, len(key))
	_, _ = rand.Read(candidate)
	value, err := s.Secret(name, candidate)
	copy(key[:], value)
	return key, err
}

func (s *Store) secretTable() (*Table[string, []byte], error) {
	s.secretsMu.Lock()
	defer s.secretsMu.Unlock()
	if s.secrets == nil {
		table, err := NewLocalTable[string, []byte](s, "secret", nil)
		if err != nil {
			return nil, err
		}
		s.secrets = table
	}
	return s.secrets, nil
}
