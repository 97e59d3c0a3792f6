package node

import (
	"math"
	"syscall"

	"mcxd/internal/lib/admission"
)

// shareFiles keeps idle connections from using up the open files, without which the store would stall.
func (n *Node) shareFiles() error {
	var limit syscall.Rlimit // Go has raised it as far as it may
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	files := int(min(limit.Cur, math.MaxInt32))
	n.files = admission.NewFiles(files, 1+len(n.web))
	if room := n.files.Connections(); room < n.config.SIP.MaxConnections+len(n.web)*n.config.Limits.HTTPConnections {
		n.log.Info().Int("open_files", files).Int("connections", room).
			Msg("the limit on open files allows fewer connections in all than the settings do: " +
				"raise it with ulimit -n if you need more")
	}
	return nil
}
