package admission

import "sync/atomic"

// maxReserve is the number of files kept free for the store, calls and requests to peers.
const maxReserve = 2048

// Files keeps the connections of several ConnLimiters within the process's limit on
// open files. An eighth of the connections is reserved for each ConnLimiter, and the
// rest go to whichever asks first. A nil Files sets no bound.
type Files struct {
	all, reserved, shared int
	borrowed              atomic.Int64
}

// NewFiles shares a limit on open files among that many ConnLimiters.
func NewFiles(limit, limiters int) *Files {
	all := limit - min(limit/2, maxReserve)
	return &Files{all: all, reserved: all / 8, shared: all - limiters*(all/8)}
}

// Connections returns how many connections all the ConnLimiters may have together.
func (f *Files) Connections() int { return f.all }

// admit reports whether a ConnLimiter with that many connections may accept another.
func (f *Files) admit(taken int) bool {
	return f == nil || taken < f.reserved || f.borrowed.Load() < int64(f.shared)
}

// count records that a ConnLimiter with that many other connections has gained one (step 1) or lost one (-1).
func (f *Files) count(others int, step int64) {
	if f != nil && others >= f.reserved {
		f.borrowed.Add(step)
	}
}
