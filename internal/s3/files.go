package s3

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
)

// files is the store's directory. A file is written as incoming/ID, and moves to
// data/XX/ID once. So whoever looks for it in that order cannot miss it.
type files string

const reserveBytes = 4 << 20

func (f files) incomingDir() string       { return filepath.Join(string(f), "incoming") }
func (f files) dataDir() string           { return filepath.Join(string(f), "data") }
func (f files) reserve() string           { return filepath.Join(string(f), "reserve") }
func (f files) incoming(id string) string { return filepath.Join(f.incomingDir(), id) }
func (f files) shelf(id string) string    { return filepath.Join(f.dataDir(), id[len(id)-2:]) }
func (f files) data(id string) string     { return filepath.Join(f.shelf(id), id) }

func (f files) create() error {
	if err := errors.Join(os.MkdirAll(f.incomingDir(), 0o700), os.MkdirAll(f.dataDir(), 0o700)); err != nil {
		return err
	}
	return syncAll(string(f), filepath.Dir(string(f)))
}

// receive returns once the file would outlast a power cut.
func (f files) receive(id string, body io.Reader) error {
	file, err := os.OpenFile(f.incoming(id), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := stream(file, body); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return syncAll(f.incomingDir())
}

func (f files) listIncoming() ([]string, error) {
	dir, err := os.Open(f.incomingDir())
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(0)
}

// admit needs no sync: if a power cut undoes it, the next start does it again.
func (f files) admit(id string) error {
	if err := os.Mkdir(f.shelf(id), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return os.Rename(f.incoming(id), f.data(id))
}

func (f files) discard(id string) error { return unlessAbsent(os.Remove(f.incoming(id))) }

func (f files) open(id string) (*os.File, error) {
	file, err := os.Open(f.incoming(id))
	if errors.Is(err, fs.ErrNotExist) {
		return os.Open(f.data(id))
	}
	return file, err
}

// remove returns once no power cut would bring the files back.
func (f files) remove(ids []string) error {
	shelves := map[string]bool{}
	for _, id := range ids {
		if err := f.discard(id); err != nil {
			return err
		}
		if err := os.Remove(f.data(id)); err == nil {
			shelves[f.shelf(id)] = true
		} else if unlessAbsent(err) != nil {
			return err
		}
	}
	return syncAll(slices.Collect(maps.Keys(shelves))...)
}

// keepReserve sets space aside for the index, as even a deletion has to write to that.
// It waits for ample room, lest it take back what a deletion has just been given.
func (f files) keepReserve() {
	var disk unix.Statfs_t
	if _, err := os.Stat(f.reserve()); err == nil || unix.Statfs(string(f), &disk) != nil || disk.Bavail*uint64(disk.Bsize) < 2*reserveBytes {
		return
	}
	if file, err := os.OpenFile(f.reserve(), os.O_WRONLY|os.O_CREATE, 0o600); err == nil {
		_ = unix.Fallocate(int(file.Fd()), 0, 0, reserveBytes) // Where that cannot be done, we go without.
		file.Close()
	}
}

func unlessAbsent(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func syncAll(paths ...string) error {
	for _, path := range paths {
		if err := atomicfile.Sync(path); err != nil {
			return err
		}
	}
	return nil
}
