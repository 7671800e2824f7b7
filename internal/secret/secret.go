// Package secret seals values for storage, with XChaCha20-Poly1305.
//
// A sealed value opens only under its own name, so one row cannot stand in for
// another. No error of this package holds any part of a value or a key.
package secret

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
)

// MaxSize is the most bytes that a value may have.
const MaxSize = 1 << 20

// A sealed value is the format, the key's id, a nonce, and the ciphertext with
// its tag. The first two and the name are the associated data.
const (
	format     = 1
	headerSize = 1 + 8
	nonceEnd   = headerSize + chacha20poly1305.NonceSizeX
)

// Overhead is how much longer a value is once it is sealed.
const Overhead = nonceEnd + chacha20poly1305.Overhead

// ErrWrongKey reports that a value was sealed with another key.
var ErrWrongKey = errors.New("sealed with another key")

var errDamaged = errors.New("its stored form is damaged; set it again")

// Key seals and opens values.
type Key struct {
	bytes [chacha20poly1305.KeySize]byte
}

// header names the key, so that a wrong one can be told from damage.
func (k *Key) header() []byte {
	id := sha256.Sum256(append([]byte("yoq key id\x00"), k.bytes[:]...))
	return append([]byte{format}, id[:headerSize-1]...)
}

// Seal encrypts value, differently each time.
func (k *Key) Seal(name string, value []byte) []byte {
	aead, _ := chacha20poly1305.NewX(k.bytes[:]) // The size is right.
	header, nonce := k.header(), make([]byte, aead.NonceSize())
	_, _ = rand.Read(nonce) // It never fails.
	return aead.Seal(slices.Concat(header, nonce), nonce, value, append(header, name...))
}

// Sealed reports whether a sealed value names this key, whether or not it is intact.
func (k *Key) Sealed(value []byte) bool { return bytes.HasPrefix(value, k.header()) }

// Open undoes [Key.Seal].
func (k *Key) Open(name string, sealed []byte) ([]byte, error) {
	header := k.header()
	switch {
	case len(sealed) > 0 && sealed[0] > format:
		return nil, fmt.Errorf("it has format %d, and this yoq reads up to %d; upgrade yoq", sealed[0], format)
	case len(sealed) < nonceEnd || sealed[0] != format:
		return nil, errDamaged
	case !bytes.HasPrefix(sealed, header):
		return nil, ErrWrongKey
	}
	aead, _ := chacha20poly1305.NewX(k.bytes[:]) // The size is right.
	value, err := aead.Open(nil, sealed[headerSize:nonceEnd], sealed[nonceEnd:], append(header, name...))
	if err != nil {
		return nil, errDamaged
	}
	return value, nil
}
