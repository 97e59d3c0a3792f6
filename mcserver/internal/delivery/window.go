package delivery

import (
	"time"

	"mcxd/sip"
)

const (
	// The window is counted in MESSAGEs, and a large one counts once more for each unitSize bytes.
	minWindow, windowStep, maxWindow = 128, 256, 1024
	unitSize                         = 2 << 10
	// stallTime is how long a full window waits without any answer before it opens further.
	stallTime = 50 * time.Millisecond
)

// window keeps one group's MESSAGEs from piling up in a proxy or a connection, where other
// groups' alerts would wait behind them. It bounds those that were sent after the latest one
// that has been answered. An earlier one that is still unanswered has passed that queue, so
// clients that are out of coverage do not hold up the others.
type window struct {
	sent, answered int // the numbers of the latest MESSAGEs
	extra          int
}

func (w *window) room() int { return minWindow + w.extra - (w.sent - w.answered) }

// next returns the number of a MESSAGE that is being sent, with those bodies besides its info body.
func (w *window) next(more []sip.Part) int {
	w.sent++
	for _, part := range more {
		w.sent += len(part.Body) / unitSize
	}
	return w.sent
}

func (w *window) answer(number int) { w.answered = max(w.answered, number) }

// stalled widens the window, for a long round trip. At its widest it moves on, for clients that are all silent.
func (w *window) stalled() {
	if minWindow+w.extra < maxWindow {
		w.extra += windowStep
	} else {
		w.answered = min(w.answered+windowStep, w.sent)
	}
}
