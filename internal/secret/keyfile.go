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

	"yoq/internal/atomicfile"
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
	key, ok := ParseKey(text)
	if !ok {
		return nil, fmt.Errorf("%s is no key that this yoq can read; restore it from a backup", path)
	}
	return key, nil
}

// KeyTextSize is the length of [Key.Text].
const KeyTextSize = len(keyPrefix) + 2*len(Key{}.bytes) + len("\n")

// Text is what the key's file holds.
func (k *Key) Text() string { return fmt.Sprintf("%s%x\n", keyPrefix, k.bytes) }

// ParseKey undoes [Key.Text].
func ParseKey(text string) (key *Key, ok bool) {
	key = new(Key)
	digits, known := strings.CutPrefix(strings.TrimSpace(text), keyPrefix)
	decoded, err := hex.DecodeString(digits)
	if !known || err != nil || len(decoded) != len(key.bytes) {
		return nil, false
	}
	copy(key.bytes[:], decoded)
	return key, true
}

// Write makes a file with the key, unless path is taken. It will outlast a power cut.
func (k *Key) Write(path string) error {
	draft, err := os.CreateTemp(filepath.Dir(path), ".key-")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	_, err = draft.WriteString(k.Text())
	if err := errors.Join(err, draft.Close()); err != nil {
		return err
	}
	return atomicfile.Publish(draft.Name(), path)
}

// EnsureKey is [ReadKey], but first makes the file if there is none. Callers
// that race all get the same key, and it will outlast a power cut.
func EnsureKey(path string) (*Key, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		var key Key
		_, _ = rand.Read(key.bytes[:]) // It never fails.
		if err := key.Write(path); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, fmt.Errorf("make a key for secrets: %w", err)
		}
	}
	// Whoever made the file may not have come this far.
	if err := atomicfile.Sync(filepath.Dir(path)); err != nil {
		return nil, err
	}
	return ReadKey(path)
}

// KeyOf returns the key with these bytes, which must be as good as random.
func KeyOf(bytes [32]byte) *Key { return &Key{bytes} }
