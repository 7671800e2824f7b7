package backup

import (
	"bytes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/chacha20poly1305"

	"yoq/internal/secret"
)

// A header is the magic, the format, whether the secrets' key is inside and if
// so a salt and that key, then the file's own key, and a checksum.
const (
	magic  = "yoqbackup"
	format = 1

	saltSize    = 16
	carriedSize = saltSize + secret.KeyTextSize + chacha20poly1305.Overhead
	fileKeySize = chacha20poly1305.KeySize + secret.Overhead
)

var (
	errNoBackup   = errors.New("it is no backup; give a file that `yoq backup` wrote")
	errDamaged    = errors.New("it is damaged or cut short; try another copy, or an earlier backup")
	errPassphrase = errors.New("the passphrase is wrong; try again, or give the key with --key FILE")
)

type header struct {
	// carried is the secrets' key under a passphrase, if there is one.
	carried []byte
	// fileKey is sealed with the secrets' key.
	fileKey []byte
}

// newHeader also returns the cipher for what follows. An empty passphrase leaves the key out.
func newHeader(key *secret.Key, passphrase []byte) (header, cipher.AEAD) {
	var h header
	if len(passphrase) > 0 {
		salt := random(saltSize)
		h.carried = stretch(passphrase, salt).Seal(slices.Clone(salt), onlyNonce[:], []byte(key.Text()), nil)
	}
	fileKey := random(chacha20poly1305.KeySize)
	h.fileKey = key.Seal(string(h.start()), fileKey)
	return h, newCipher(fileKey)
}

// start is what precedes the file's key, and the name that that is sealed under.
func (h header) start() []byte {
	return slices.Concat([]byte(magic), []byte{format, byte(min(len(h.carried), 1))}, h.carried)
}

// The checksum protects nothing. It tells damage from a wrong key or passphrase.
func (h header) encode() []byte {
	encoded := append(h.start(), h.fileKey...)
	return binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

func readHeader(r io.Reader) (h header, err error) {
	start := make([]byte, len(magic)+2)
	n, err := io.ReadFull(r, start)
	err = cutShort(err)
	switch {
	case err != nil && !errors.Is(err, errDamaged):
		return h, err
	case !bytes.HasPrefix(start[:n], []byte(magic)):
		return h, errNoBackup
	case start[len(magic)] > format:
		return h, fmt.Errorf("it has format %d, and this yoq reads up to %d; upgrade yoq", start[len(magic)], format)
	}
	carried := carriedSize * int(start[len(magic)+1]&1)
	rest := make([]byte, carried+fileKeySize+crc32.Size)
	if _, err := io.ReadFull(r, rest); err != nil {
		return h, cutShort(err)
	}
	h.carried, h.fileKey = rest[:carried], rest[carried:][:fileKeySize]
	if !bytes.Equal(h.encode(), append(start, rest...)) {
		return h, errDamaged
	}
	return h, nil
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errDamaged
	}
	return err
}

// carriedKey is for a header that has one.
func (h header) carriedKey(passphrase []byte) (*secret.Key, error) {
	text, err := stretch(passphrase, h.carried[:saltSize]).Open(nil, onlyNonce[:], h.carried[saltSize:], nil)
	if err != nil {
		return nil, errPassphrase
	}
	key, ok := secret.ParseKey(string(text))
	if !ok {
		return nil, errDamaged
	}
	return key, nil
}

func (h header) cipher(key *secret.Key) (cipher.AEAD, error) {
	fileKey, err := key.Open(string(h.start()), h.fileKey)
	if err != nil {
		return nil, errDamaged
	}
	return newCipher(fileKey), nil
}

// onlyNonce does for a key that a fresh salt has made, and that seals one value.
var onlyNonce [chacha20poly1305.NonceSize]byte

// stretch has its costs from the format and not the file, which so cannot ask for all memory.
func stretch(passphrase, salt []byte) cipher.AEAD {
	const passes, kibibytes, lanes = 3, 64 << 10, 4
	return newCipher(argon2.IDKey(passphrase, salt, passes, kibibytes, lanes, chacha20poly1305.KeySize))
}

func newCipher(key []byte) cipher.AEAD {
	aead, _ := chacha20poly1305.New(key) // The size is right.
	return aead
}

func random(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // It never fails.
	return b
}
