package admission

import "sync/atomic"

// maxReserve is what connections leave to the store, to calls and to requests to peers.
const maxReserve = 2048

// Files keeps the connections of several Seats within the files that the
// process may have open. Each Seats is sure of an eighth of them, and the rest
// go to whichever asks first. A nil Files sets no bound.
type Files struct {
	all, sure, shared int
	borrowed          atomic.Int64
}

// NewFiles shares a limit on open files among that many Seats.
func NewFiles(limit, sharers int) *Files {
	all := limit - min(limit/2, maxReserve)
	return &Files{all: all, sure: all / 8, shared: all - sharers*(all/8)}
}

// Connections is how many all the Seats may have together.
func (f *Files) Connections() int { return f.all }

// admit reports whether a Seats that has taken so many may take another.
func (f *Files) admit(taken int) bool {
	return f == nil || taken < f.sure || f.borrowed.Load() < int64(f.shared)
}

// count notes that the seat beyond the first others is taken, or with -1 left.
func (f *Files) count(others int, step int64) {
	if f != nil && others >= f.sure {
		f.borrowed.Add(step)
	}
}
