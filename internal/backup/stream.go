package backup

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"io"

	"golang.org/x/crypto/chacha20poly1305"
)

// Content is sealed in chunks of this size, and a last one that is shorter, if
// need be empty. A nonce says which a chunk is, so none can be moved or dropped.
const chunkSize = 64 << 10

func nonce(number uint64, last bool) []byte {
	n := binary.BigEndian.AppendUint64(make([]byte, 3, chacha20poly1305.NonceSize), number)
	if last {
		return append(n, 1)
	}
	return append(n, 0)
}

func encrypt(w io.Writer, r io.Reader, aead cipher.AEAD) error {
	return eachChunk(w, r, chunkSize, func(nonce, chunk []byte) ([]byte, error) {
		return aead.Seal(chunk[:0], nonce, chunk, nil), nil
	})
}

// decrypt writes only what is authentic, but only its success says that that is all.
func decrypt(w io.Writer, r io.Reader, aead cipher.AEAD) error {
	return eachChunk(w, r, chunkSize+aead.Overhead(), func(nonce, chunk []byte) ([]byte, error) {
		plain, err := aead.Open(chunk[:0], nonce, chunk, nil)
		if err != nil {
			return nil, errDamaged
		}
		return plain, nil
	})
}

func eachChunk(w io.Writer, r io.Reader, size int, convert func(nonce, chunk []byte) ([]byte, error)) error {
	buffer := make([]byte, size, chunkSize+chacha20poly1305.Overhead)
	for number := uint64(0); ; number++ {
		n, err := io.ReadFull(r, buffer)
		last := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
		if err != nil && !last {
			return err
		}
		converted, err := convert(nonce(number, last), buffer[:n])
		if err == nil {
			_, err = w.Write(converted)
		}
		if err != nil || last {
			return err
		}
	}
}
