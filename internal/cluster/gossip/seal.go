package gossip

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"maps"
	"time"

	"golang.org/x/crypto/chacha20poly1305"
)

// MaxSkew is how far a packet's time may be from the receiver's.
const MaxSkew = time.Minute

const (
	nonceSize = chacha20poly1305.NonceSizeX
	overhead  = nonceSize + chacha20poly1305.Overhead
)

// A sealer makes each packet good once, for one receiver, which memberlist's own
// encryption does not. The nonce starts with the time, so few need be remembered.
type sealer struct {
	aead cipher.AEAD
	self string

	// These are the receiving goroutine's.
	began, swept time.Time
	seen         map[[nonceSize]byte]time.Time
}

func newSealer(key [32]byte, self string, now time.Time) *sealer {
	aead, _ := chacha20poly1305.NewX(key[:]) // The key has the right size.
	return &sealer{aead: aead, self: self, began: now, swept: now, seen: map[[nonceSize]byte]time.Time{}}
}

func (s *sealer) seal(message []byte, to string, now time.Time) []byte {
	nonce := make([]byte, nonceSize, overhead+len(message))
	binary.BigEndian.PutUint64(nonce, uint64(now.UnixNano()))
	_, _ = rand.Read(nonce[8:]) // It never fails.
	return s.aead.Seal(nonce, nonce, message, []byte(to))
}

// open also refuses what is older than this process, as the last may have seen it.
func (s *sealer) open(packet []byte, now time.Time) (_ []byte, ok bool) {
	if len(packet) < overhead {
		return nil, false
	}
	nonce := [nonceSize]byte(packet)
	sent := time.Unix(0, int64(binary.BigEndian.Uint64(packet)))
	message, err := s.aead.Open(nil, nonce[:], packet[nonceSize:], []byte(s.self))
	if _, replayed := s.seen[nonce]; err != nil || replayed || sent.Before(s.began) || now.Sub(sent).Abs() > MaxSkew {
		return nil, false
	}
	s.seen[nonce] = sent
	if now.Sub(s.swept) > MaxSkew {
		s.swept = now
		maps.DeleteFunc(s.seen, func(_ [nonceSize]byte, sent time.Time) bool { return now.Sub(sent) > MaxSkew })
	}
	return message, true
}
