package image

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// A Digest identifies content by its SHA-256 hash.
type Digest = v1.Hash

const algorithm = "sha256"

// errMismatch marks content that is not what its digest or size promised.
var errMismatch = errors.New("digest mismatch")

// checkDigest must pass before a digest from outside becomes a file name.
func checkDigest(d Digest) error {
	if d.Algorithm != algorithm || !isHex(d.Hex) {
		return fmt.Errorf("digest %.80q is not a SHA-256 digest", d)
	}
	return nil
}

func isHex(s string) bool {
	return len(s) == 2*sha256.Size && strings.Trim(s, "0123456789abcdef") == ""
}

func fromHex(hex string) Digest { return Digest{Algorithm: algorithm, Hex: hex} }

func digestOf(data []byte) Digest {
	sum := sha256.Sum256(data)
	return fromHex(hex.EncodeToString(sum[:]))
}

// short abbreviates a digest for a message.
func short(d Digest) string { return fmt.Sprintf("%.12s", d.Hex) }

func verify(got, want Digest) error {
	if got != want {
		return fmt.Errorf("%w: expected %s but got %s; the source is corrupt", errMismatch, want, got)
	}
	return nil
}

// A digester hashes and counts what is written to it.
type digester struct {
	hash hash.Hash
	size int64
}

func newDigester() *digester { return &digester{hash: sha256.New()} }

func (d *digester) Write(p []byte) (int, error) {
	d.size += int64(len(p))
	return d.hash.Write(p)
}

func (d *digester) digest() Digest { return fromHex(hex.EncodeToString(d.hash.Sum(nil))) }
