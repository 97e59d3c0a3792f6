package output

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

func terminal[Stream any](stream Stream) (fd int, ok bool) {
	file, ok := any(stream).(*os.File)
	if !ok {
		return 0, false
	}
	return int(file.Fd()), term.IsTerminal(int(file.Fd()))
}

// IsTerminal reports whether a stream is a terminal.
func IsTerminal(w io.Writer) bool {
	_, ok := terminal(w)
	return ok
}

// SecretIn returns the text of a file or pipe without a byte order mark or final line ends.
func SecretIn(text []byte) string {
	return strings.TrimRight(strings.TrimPrefix(string(text), "\uFEFF"), "\r\n")
}

// AskPassword asks twice without an echo at a terminal, and else reads one line.
func AskPassword(in io.Reader, prompts io.Writer) (password string, err error) {
	if fd, ok := terminal(in); ok {
		password, err = askTwice(fd, prompts)
	} else {
		const maxInput = 4096
		var line []byte
		line, err = io.ReadAll(io.LimitReader(in, maxInput))
		password = SecretIn(line)
	}
	if err == nil && password == "" {
		err = errors.New("the password is empty: type one or give it on standard input, or use --remove")
	}
	return password, err
}

func askTwice(fd int, prompts io.Writer) (string, error) {
	var typed []string
	for _, prompt := range []string{"Password: ", "Again: "} {
		fmt.Fprint(prompts, prompt)
		text, err := term.ReadPassword(fd)
		fmt.Fprintln(prompts)
		if err != nil {
			return "", err
		}
		typed = append(typed, string(text))
	}
	if typed[0] != typed[1] {
		return "", errors.New("the two passwords differ, so nothing was changed")
	}
	return typed[0], nil
}

// Progress returns a function that shows a count: in one place on a terminal, and
// else as a line for each tenth.
func Progress(w io.Writer, what string) func(done, total int) {
	inPlace, shown := IsTerminal(w), -1
	return func(done, total int) {
		end, tenth := "\n", done*10/max(total, 1)
		if inPlace && done < total {
			end = "\r"
		}
		if inPlace || tenth != shown {
			shown = tenth
			fmt.Fprintf(w, "%d of %d %s%s", done, total, what, end)
		}
	}
}
