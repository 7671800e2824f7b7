package runtime

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"yoq/runtime/internal/stage"
)

// Log is a container's stored output: files named log.N in Dir, each a line
// that gives the format's version and then records. It outlasts a run.
type Log struct {
	Dir      string
	MaxSize  int64 // of one file
	MaxFiles int
}

// Record is one write of a program's, or a part of one.
type Record struct {
	Time   time.Time
	Stderr bool
	Data   []byte
}

func (l Log) path(sequence uint64) string {
	return filepath.Join(l.Dir, "log."+strconv.FormatUint(sequence, 10))
}

// sequences lists the files there are, oldest first.
func (l Log) sequences() ([]uint64, error) {
	entries, err := os.ReadDir(l.Dir)
	var found []uint64
	for _, entry := range entries {
		if digits, ok := strings.CutPrefix(entry.Name(), "log."); ok {
			if n, err := strconv.ParseUint(digits, 10, 64); err == nil {
				found = append(found, n)
			}
		}
	}
	slices.Sort(found)
	return found, err
}

// plan has a supervisor append to the newest file, less any record that a
// crash tore.
func (l Log) plan(plan *stage.Plan) error {
	if l.Dir == "" {
		return nil
	}
	sequences, err := l.sequences()
	if err != nil {
		return err
	}
	var newest uint64
	if len(sequences) > 0 {
		newest = sequences[len(sequences)-1]
		reader := &LogReader{log: l, next: newest}
		defer reader.Close()
		if err := reader.Read(func(Record) error { return nil }); err != nil {
			return err
		}
		if err := os.Truncate(l.path(newest), reader.offset); err != nil {
			return err
		}
	}
	plan.Add(stage.Log, "open the log", stage.Numbers{newest, uint64(l.MaxSize), uint64(l.MaxFiles)}, l.Dir)
	return nil
}

// LogReader reads a log in order, across rotations, while it is written.
type LogReader struct {
	log    Log
	file   *os.File
	offset int64  // past the last whole record of file
	next   uint64 // the lowest sequence number not yet opened
	buffer stage.FrameBuffer
}

// Reader returns a reader at the oldest record that is kept.
func (l Log) Reader() *LogReader { return &LogReader{log: l} }

// Read passes visit the records written since the last call. Their data lasts
// only until visit returns.
func (r *LogReader) Read(visit func(Record) error) error {
	for {
		// Listed before reading: a file that has a successor is complete.
		sequences, err := r.log.sequences()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := r.readFile(visit); err != nil {
			return err
		}
		i, _ := slices.BinarySearch(sequences, r.next)
		if i == len(sequences) {
			return nil
		}
		r.Close()
		r.file, err = os.Open(r.log.path(sequences[i]))
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // rotated away just now
			return err
		}
		r.offset, r.next = 0, sequences[i]+1
	}
}

func (r *LogReader) readFile(visit func(Record) error) error {
	if r.file == nil {
		return nil
	}
	in := bufio.NewReaderSize(io.NewSectionReader(r.file, r.offset, 1<<62), 128<<10)
	if r.offset == 0 {
		magic := make([]byte, len(stage.LogMagic))
		// A power cut can leave a file of zeros.
		if _, err := io.ReadFull(in, magic); err != nil || magic[0] == 0 {
			return ignoreTorn(err)
		}
		if string(magic) != stage.LogMagic {
			return fmt.Errorf("%s has the unknown format %q; upgrade yoq", r.file.Name(), magic)
		}
		r.offset = int64(len(magic))
	}
	for {
		frame, err := r.buffer.Read(in)
		if err != nil {
			return ignoreTorn(err)
		}
		r.offset += int64(stage.HeaderSize + len(frame.Data))
		if err := visit(Record{frame.Time, frame.Kind == stage.Stderr, frame.Data}); err != nil {
			return err
		}
	}
}

// ignoreTorn takes an unfinished record for the end of the file.
func ignoreTorn(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, stage.ErrBadFrame) {
		return nil
	}
	return err
}

// Close releases the file being read.
func (r *LogReader) Close() {
	closeAll(r.file)
	r.file = nil
}
