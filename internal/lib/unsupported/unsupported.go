// Package unsupported makes the errors of a parser for input that is well-formed, but that we do not serve.
// SIP answers those with 403 or 488, and keeps 400 for malformed input.
package unsupported

import (
	"errors"
	"fmt"
)

// Errorf is fmt.Errorf for an error that is also errors.ErrUnsupported, without that error's text.
func Errorf(format string, args ...any) error { return marked{fmt.Errorf(format, args...)} }

type marked struct{ error }

func (marked) Is(target error) bool { return target == errors.ErrUnsupported }
