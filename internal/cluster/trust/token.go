// Package trust turns a cluster's tokens into its keys.
//
// Nothing is exchanged or stored: whoever has a token derives the same keys, and
// proves that in a TLS handshake. So a token is sent only to a party that has
// shown that it knows it already.
package trust

import (
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/sha256"
	"errors"
	"slices"
)

// Keys are those of one join token.
type Keys struct{ root []byte }

// FromJoinToken refuses a token that could be guessed.
func FromJoinToken(token string) (Keys, error) {
	if weak(token) {
		return Keys{}, errors.New("the join token is weak; use 32 or more random characters, as from `openssl rand -hex 32`")
	}
	if len(token) > 1024 || slices.ContainsFunc([]byte(token), func(c byte) bool { return c <= ' ' || c > '~' }) {
		return Keys{}, errors.New("the join token has blanks or is not ASCII; use up to 1,024 letters, digits and signs")
	}
	// A certificate lets anyone test guesses, so each is made to cost something.
	root, err := pbkdf2.Key(sha256.New, token, []byte("yoq cluster 1"), 50_000, 32)
	return Keys{root}, err
}

// weak finds what is short, repetitive or counted off. It cannot find a sentence.
func weak(token string) bool {
	chars, triples, steps := map[byte]bool{}, map[string]bool{}, 0
	for i := range len(token) {
		chars[token[i]] = true
		if i >= 2 {
			triples[token[i-2:i+1]] = true
		}
		if i >= 1 && (token[i] == token[i-1]+1 || token[i]+1 == token[i-1]) {
			steps++
		}
	}
	return len(token) < 32 || len(chars) < 8 || len(triples) < 24 || 3*steps > 2*len(token)
}

func derive(secret []byte, purpose string) (key [32]byte) {
	derived, err := hkdf.Key(sha256.New, secret, nil, "yoq "+purpose, len(key))
	if err != nil {
		panic(err) // Only a length that is too great fails.
	}
	return [32]byte(derived)
}

// Gossip seals the packets of the membership protocol.
func (k Keys) Gossip() [32]byte { return derive(k.root, "gossip") }

// Storage seals the secrets in the servers' logs.
func (k Keys) Storage() [32]byte { return derive(k.root, "storage") }

// Member is what every node proves to every other.
func (k Keys) Member() Identity { return newIdentity(derive(k.root, "member")) }

// Server is what servers prove to each other. It takes the API token too, which agents lack.
func (k Keys) Server(apiToken string) Identity {
	return newIdentity(derive(slices.Concat(k.root, []byte(apiToken)), "server"))
}

// Bearer is what a server proves to the holder of the API token with this SHA-256 digest.
func Bearer(digest [sha256.Size]byte) Identity { return newIdentity(derive(digest[:], "bearer")) }
