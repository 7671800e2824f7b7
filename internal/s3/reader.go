package s3

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
)

// readers keeps the janitor from content that is being read. An open file would
// do that, but an object may have more parts than a process may have files.
type readers struct {
	// lookup is shared from before an object is looked up until it is counted.
	lookup sync.RWMutex
	mu     sync.Mutex
	counts map[string]int
}

func (r *readers) add(content string, n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts == nil {
		r.counts = map[string]int{}
	}
	if r.counts[content] += n; r.counts[content] == 0 {
		delete(r.counts, content)
	}
}

// reading is for content that has left the index, and so can gain no more readers.
func (r *readers) reading(content string) bool {
	r.lookup.Lock()
	defer r.lookup.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts[content] > 0
}

// An openObject can be read to its end, even if it is replaced or deleted meanwhile.
type openObject struct {
	object
	parts []part
	store *store
}

func (s *store) openObject(n name) (*openObject, error) {
	s.readers.lookup.RLock()
	defer s.readers.lookup.RUnlock()
	o := &openObject{store: s}
	err := s.transact(func(tx *sql.Tx) (err error) {
		if o.object, err = findObject(tx, n); err == nil {
			o.parts, err = partsOf(tx, o.content, 0, maxParts)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	s.readers.add(o.content, 1)
	return o, nil
}

func (o *openObject) close() {
	o.store.readers.add(o.content, -1)
	o.store.janitor.wake()
}

func (o *openObject) read(ctx context.Context, s span) *spanReader {
	return &spanReader{ctx: ctx, files: o.store.files, parts: o.parts, rest: s}
}

// A spanReader has one part's file open at a time.
type spanReader struct {
	ctx   context.Context
	files files
	parts []part
	rest  span     // counted from the start of parts[0]
	file  *os.File // of parts[0], or nil
}

// advance opens the file that has the next byte, if any is wanted.
func (r *spanReader) advance() (err error) {
	for r.rest.length > 0 && r.rest.start >= r.parts[0].size {
		r.Close()
		r.rest.start, r.parts = r.rest.start-r.parts[0].size, r.parts[1:]
	}
	if r.rest.length > 0 && r.file == nil {
		r.file, err = r.files.open(r.parts[0].file)
	}
	return err
}

func (r *spanReader) Read(b []byte) (int, error) {
	if r.rest.length == 0 {
		return 0, io.EOF
	}
	if err := errors.Join(r.ctx.Err(), r.advance()); err != nil {
		return 0, err
	}
	n, err := r.file.ReadAt(b[:min(int64(len(b)), r.rest.length, r.parts[0].size-r.rest.start)], r.rest.start)
	r.rest = span{r.rest.start + int64(n), r.rest.length - int64(n)}
	if errors.Is(err, io.EOF) {
		err = fmt.Errorf("%s is shorter than when it was stored; put the object again", r.file.Name())
	}
	return n, err
}

func (r *spanReader) Close() {
	if r.file != nil {
		r.file.Close()
		r.file = nil
	}
}
