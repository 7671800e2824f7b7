package dashboard

import (
	"cmp"
	"slices"
	"sync"
	"unicode/utf8"

	"yoq/internal/engine"
	"yoq/runtime"
)

// Output is a piece of what a container wrote. It may hold several lines, or a part of one.
type Output struct {
	Time      float64 `json:"time"` // Unix seconds, to the microsecond
	Service   string  `json:"service"`
	Replica   int     `json:"replica"`
	Container string  `json:"container"`
	Stream    string  `json:"stream"`
	Text      string  `json:"text"`
	// Skipped counts the bytes of this stream that were left out just before.
	Skipped int `json:"skipped,omitempty"`
}

const (
	// spoolBytes bounds what one stream has waiting, with outputBytes for each piece's other fields.
	spoolBytes  = 64 << 10
	outputBytes = 128
)

// A Spool holds output on its way to a reader who wants the latest of it. A
// stream that writes faster than it is taken loses its own oldest pieces, so
// it neither stalls the reader nor hides a quieter one. The zero value is empty.
type Spool struct {
	mu      sync.Mutex
	streams map[streamKey]*stream
}

type streamKey struct{ container, name string }

type stream struct {
	waiting       []Output
	size, skipped int
	split         string // the start of a character whose end has yet to come
}

// Add is an app.LogVisitor. It never fails.
func (s *Spool) Add(from engine.Container, r runtime.Record) error {
	key := streamKey{from.ID, "stdout"}
	if r.Stderr {
		key.name = "stderr"
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.streams == nil {
		s.streams = map[streamKey]*stream{}
	}
	if s.streams[key] == nil {
		s.streams[key] = new(stream)
	}
	role := from.Config.Role
	s.streams[key].add(Output{
		Time: float64(r.Time.UnixMicro()) / 1e6, Service: role.Name, Replica: role.Replica,
		Container: key.container, Stream: key.name, Text: string(r.Data),
	})
	return nil
}

func (s *stream) add(o Output) {
	if o.Text, s.split = cutSplitRune(s.split + o.Text); o.Text == "" {
		return
	}
	s.waiting, s.size = append(s.waiting, o), s.size+len(o.Text)+outputBytes
	for ; s.size > spoolBytes && len(s.waiting) > 1; s.waiting = s.waiting[1:] {
		lost := len(s.waiting[0].Text)
		s.size, s.skipped = s.size-lost-outputBytes, s.skipped+lost
	}
}

// cutSplitRune takes an unfinished character off the end, since JSON would spoil both of its halves.
func cutSplitRune(text string) (whole, split string) {
	for i := len(text) - 1; i >= max(len(text)-utf8.UTFMax, 0); i-- {
		if utf8.RuneStart(text[i]) && !utf8.FullRuneInString(text[i:]) {
			return text[:i], text[i:]
		}
	}
	return text, ""
}

// Take removes what is waiting, and returns it in order of time.
func (s *Spool) Take() []Output {
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []Output
	for key, from := range s.streams {
		if len(from.waiting) > 0 {
			from.waiting[0].Skipped = from.skipped
			all = append(all, from.waiting...)
		}
		*from = stream{split: from.split}
		if from.split == "" {
			delete(s.streams, key)
		}
	}
	slices.SortStableFunc(all, func(a, b Output) int { return cmp.Compare(a.Time, b.Time) })
	return all
}
