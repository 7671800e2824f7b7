package trust

import (
	"encoding/hex"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestWeakTokens(t *testing.T) {
	for _, token := range []string{
		"", "secret", "mv4Qe8rLx2Kp9ZtB7cWn5HsJ3dYfG6a", strings.Repeat("a", 64), strings.Repeat("password", 8),
		strings.Repeat("0123456789abcdef", 4), "abcdefghijklmnopqrstuvwxyz0123456789", "mv4Qe8rLx2Kp9ZtB 7cWn5HsJ3dYfG6aU",
	} {
		if _, err := FromJoinToken(token); err == nil {
			t.Errorf("%q was taken", token)
		}
	}
	random := rand.NewChaCha8([32]byte{9})
	for range 2000 {
		var bytes [16]byte
		if _, _ = random.Read(bytes[:]); weak(hex.EncodeToString(bytes[:])) {
			t.Errorf("%x was refused", bytes)
		}
	}
}

// Servers of different releases must derive the same keys, and open the secrets in their logs.
func TestKeysDoNotChange(t *testing.T) {
	keys, err := FromJoinToken("mv4Qe8rLx2Kp9ZtB7cWn5HsJ3dYfG6aU")
	storage := keys.Storage()
	if got := hex.EncodeToString(storage[:]); err != nil || got != "d4e6a9b04bd868b94c6b623119ad0e1820f3dd19c8545b604d57354bc81af57a" {
		t.Errorf("the key is %s (%v)", got, err)
	}
	if keys.Server("one").Name() == keys.Server("two").Name() || keys.Server("").Name() == keys.Member().Name() {
		t.Error("the join token alone makes a server")
	}
}
