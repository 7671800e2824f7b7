package console

import (
	"bytes"
	"fmt"
	"io"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/runtime"
)

// maxLine is how much of a line is held back for its end. A longer one is split.
const maxLine = 64 << 10

// Merger writes several containers' output as whole lines, each behind its source's name.
type Merger struct {
	To                        io.Writer
	Colour, Timestamps, Plain bool
	// Width is the least that a name takes.
	Width int

	colours map[string]int
	partial map[stream]*unfinishedLine
}

type stream struct {
	container string
	stderr    bool
}

type unfinishedLine struct {
	name string
	at   time.Time
	text []byte
}

// SourceName is what a [Merger] calls a replica.
func SourceName(kind container.Kind, workload string, replica int) string {
	if kind != container.Service {
		return workload
	}
	return fmt.Sprintf("%s-%d", workload, replica)
}

// Print writes the lines that a record ends.
func (m *Merger) Print(from engine.Container, r runtime.Record) error {
	if m.partial == nil {
		m.colours, m.partial = map[string]int{}, map[stream]*unfinishedLine{}
	}
	key, role := stream{from.ID, r.Stderr}, from.Config.Role
	var out []byte
	for text := range bytes.Lines(r.Data) {
		line := m.partial[key]
		if line == nil {
			line = &unfinishedLine{name: SourceName(role.Kind, role.Name, role.Replica), at: r.Time}
		}
		line.text = append(line.text, text...)
		m.partial[key] = line
		if text[len(text)-1] == '\n' || len(line.text) >= maxLine {
			out = m.appendLine(out, line)
			delete(m.partial, key)
		}
	}
	_, err := m.To.Write(out)
	return err
}

// Flush writes the lines that were never ended.
func (m *Merger) Flush() error {
	var out []byte
	for key, line := range m.partial {
		out = m.appendLine(out, line)
		delete(m.partial, key)
	}
	_, err := m.To.Write(out)
	return err
}

func (m *Merger) appendLine(out []byte, line *unfinishedLine) []byte {
	m.Width = max(m.Width, len(line.name))
	switch {
	case m.Plain:
	case m.Colour:
		// Red would look like an error.
		palette := [...]int{36, 33, 32, 35, 34, 96, 93, 92, 95, 94}
		if m.colours[line.name] == 0 {
			m.colours[line.name] = palette[len(m.colours)%len(palette)]
		}
		out = fmt.Appendf(out, "\x1b[%dm%-*s |\x1b[0m ", m.colours[line.name], m.Width, line.name)
	default:
		out = fmt.Appendf(out, "%-*s | ", m.Width, line.name)
	}
	if m.Timestamps {
		out = line.at.UTC().AppendFormat(out, Timestamp)
	}
	return append(append(out, bytes.TrimSuffix(line.text, []byte{'\n'})...), '\n')
}

// Timestamp is the layout of the time before a line of a log.
const Timestamp = "2006-01-02T15:04:05.000000000Z "
