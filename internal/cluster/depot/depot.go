// Package depot keeps, on a cluster's server, the blobs of images that no registry has.
// A blob is verified and synced before it gets its name.
package depot

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"yoq/image"
	"yoq/internal/atomicfile"
)

// Depot is a directory of files that are named by their SHA-256.
type Depot string

// MaxBlob is that of an image store.
const MaxBlob = 64 << 30

// errMismatch reports content that is not what it was sent as.
var errMismatch = errors.New("the content does not have that digest, or is over 64 GiB; send it again")

// Open also counts as use, so that a blob is not swept between a client's look and its apply.
func (d Depot) Open(blob image.Digest) (*os.File, error) {
	path := filepath.Join(string(d), blob.Hex)
	_ = os.Chtimes(path, time.Time{}, time.Now()) // The open fails too.
	return os.Open(path)
}

// Put stores a blob.
func (d Depot) Put(blob image.Digest, content io.Reader) error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	err := atomicfile.Replace(filepath.Join(string(d), blob.Hex), func(w io.Writer) error {
		sum := sha256.New()
		_, err := io.Copy(io.MultiWriter(w, sum), io.LimitReader(content, MaxBlob))
		if err == nil && hex.EncodeToString(sum.Sum(nil)) != blob.Hex {
			err = errMismatch
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("store blob %.12s: %w", blob.Hex, err)
	}
	return nil
}

// Sweep removes what is not to be kept, and was last used before a time.
func (d Depot) Sweep(keep map[string]bool, before time.Time) (errs error) {
	files, _ := os.ReadDir(string(d)) // There may be none.
	for _, file := range files {
		if info, err := file.Info(); err == nil && !keep[file.Name()] && info.ModTime().Before(before) {
			errs = errors.Join(errs, os.Remove(filepath.Join(string(d), file.Name())))
		}
	}
	return errs
}
