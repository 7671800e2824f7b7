package build

import (
	"bytes"
	"slices"
	"strings"
)

const (
	maxLine = 64 << 10
	// A shorter line of a secret, such as "}", would blot out all the output.
	minSecretLine = 4
)

// log splits a step's output into lines, and blots the secrets out of them.
type log struct {
	emit    func(line string)
	secrets [][]byte // longest first
	pending []byte
}

func newLog(secrets map[string][]byte, emit func(string)) *log {
	l := &log{emit: emit}
	for _, secret := range secrets {
		lines := bytes.FieldsFunc(secret, func(r rune) bool { return r == '\n' || r == '\r' })
		for _, line := range lines {
			if line = bytes.TrimSpace(line); len(line) >= minSecretLine || len(lines) == 1 && len(line) > 0 {
				l.secrets = append(l.secrets, line)
			}
		}
	}
	slices.SortFunc(l.secrets, func(a, b []byte) int { return len(b) - len(a) })
	return l
}

func (l *log) blot(text []byte) []byte {
	for _, secret := range l.secrets {
		text = bytes.ReplaceAll(text, secret, []byte("****"))
	}
	return text
}

func (l *log) Write(p []byte) (int, error) {
	for piece := range bytes.Lines(p) {
		l.pending = append(l.pending, piece...)
		if piece[len(piece)-1] == '\n' {
			l.flush()
		}
	}
	// Of an endless line, what could be the start of a secret is held back.
	held := 0
	if len(l.secrets) > 0 {
		held = len(l.secrets[0])
	}
	if len(l.pending) > maxLine+held {
		text := l.blot(l.pending)
		cut := max(len(text)-held, 0)
		l.emit(string(text[:cut]))
		l.pending = slices.Clone(text[cut:])
	}
	return len(p), nil
}

func (l *log) flush() {
	if len(l.pending) > 0 {
		l.emit(strings.TrimRight(string(l.blot(l.pending)), "\r\n"))
		l.pending = l.pending[:0]
	}
}
