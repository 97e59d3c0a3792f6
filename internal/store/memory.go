package store

import (
	"maps"
	"strings"
	"sync"
)

// Memory is a backend that outlives its Store but not the process. Tests use
// it to restart a component, or to make commits fail.
type Memory struct {
	mu      sync.Mutex
	records map[string][]byte
	fault   error
}

// Open returns a store with everything that earlier ones committed to m.
func (m *Memory) Open() *Store {
	s, _ := start(m, 0, processClock) // m has only records that this process encoded
	return s
}

// Fail makes every commit fail with err, until it is called with nil.
func (m *Memory) Fail(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = err
}

func (m *Memory) scan(prefix string, visit func(key, value []byte) error) error {
	m.mu.Lock()
	records := maps.Clone(m.records)
	m.mu.Unlock()
	for key, value := range records {
		if strings.HasPrefix(key, prefix) {
			if err := visit([]byte(key), value); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *Memory) commit(writes []write) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.fault != nil {
		return m.fault
	}
	if m.records == nil {
		m.records = map[string][]byte{}
	}
	for _, w := range writes {
		switch {
		case w.key == wipeKey:
			maps.DeleteFunc(m.records, func(key string, _ []byte) bool { return exported(key) })
		case w.value == nil:
			delete(m.records, w.key)
		default:
			m.records[w.key] = w.value
		}
	}
	return nil
}

func (*Memory) close() error { return nil }
