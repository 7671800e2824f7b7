package secret

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"yoq/internal/textfile"
)

// keyPrefix precedes the key in hex. The file is text, to fit a password manager.
const keyPrefix = "yoqkey1:"

// ReadKey reads a key file. If there is none, the error is fs.ErrNotExist.
func ReadKey(path string) (*Key, error) {
	text, err := textfile.Read(path, 1<<10)
	if err != nil {
		return nil, err
	}
	key := new(Key)
	digits, known := strings.CutPrefix(strings.TrimSpace(text), keyPrefix)
	decoded, err := hex.DecodeString(digits)
	if !known || err != nil || len(decoded) != len(key.bytes) {
		return nil, fmt.Errorf("%s is no key that this yoq can read; restore it from a backup", path)
	}
	copy(key.bytes[:], decoded)
	return key, nil
}

// EnsureKey is [ReadKey], but first makes the file if there is none. Callers
// that race all get the same key, and it will outlast a power cut.
func EnsureKey(path string) (*Key, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := writeKey(path); err != nil {
			return nil, fmt.Errorf("make a key for secrets: %w", err)
		}
	}
	// Whoever made the file may not have come this far.
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	if err := errors.Join(dir.Sync(), dir.Close()); err != nil {
		return nil, err
	}
	return ReadKey(path)
}

func writeKey(path string) error {
	draft, err := os.CreateTemp(filepath.Dir(path), ".key-")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	var key Key
	_, _ = rand.Read(key.bytes[:]) // It never fails.
	_, err = fmt.Fprintf(draft, "%s%x\n", keyPrefix, key.bytes)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link never replaces.
	if err := os.Link(draft.Name(), path); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}
