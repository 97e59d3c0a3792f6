package harness

import "golang.org/x/sys/unix"

// LimitFileSize makes the kernel fail every write of the running process beyond that offset in a file.
func (s *Server) LimitFileSize(size uint64) {
	s.t.Helper()
	check(s.t, unix.Prlimit(s.process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: size}, nil))
}
