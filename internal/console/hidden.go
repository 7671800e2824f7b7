package console

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"unicode/utf8"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// AskHidden reads a line from the terminal, with no echo. The terminal is raw
// meanwhile: so Ctrl-C cannot leave the echo off, and no long line is cut short.
func AskHidden(prompt string) (line []byte, err error) {
	saved, err := term.MakeRaw(unix.Stdin)
	if err != nil {
		return nil, err
	}
	defer func() {
		// The rest of a paste must not reach the shell.
		err = errors.Join(err, unix.IoctlSetInt(unix.Stdin, unix.TCFLSH, unix.TCIFLUSH), term.Restore(unix.Stdin, saved))
		fmt.Fprintln(os.Stderr)
	}()
	fmt.Fprint(os.Stderr, prompt)
	const ctrlC, ctrlD, ctrlU, backspace = 0x03, 0x04, 0x15, 0x7f
	for typed := make([]byte, 4096); ; {
		n, err := os.Stdin.Read(typed)
		if err != nil {
			return nil, err
		}
		for i, key := range typed[:n] {
			switch key {
			case '\r', '\n', ctrlD:
				if len(bytes.TrimSpace(typed[i+1:n])) > 0 {
					return nil, errors.New("more than one line was pasted; give such a value through a pipe or a file")
				}
				return line, nil
			case ctrlC:
				return nil, errors.New("cancelled")
			case ctrlU:
				line = nil
			case backspace, '\b':
				_, size := utf8.DecodeLastRune(line)
				line = line[:len(line)-size]
			default:
				line = append(line, key)
			}
		}
	}
}
