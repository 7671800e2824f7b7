package secret

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestOnlyTheSameKeyNameAndBytesOpen(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := &Key{[32]byte(rapid.SliceOfN(rapid.Byte(), 32, 32).Draw(t, "key"))}
		name, value := rapid.String().Draw(t, "name"), rapid.SliceOf(rapid.Byte()).Draw(t, "value")
		sealed := key.Seal(name, value)
		if got, err := key.Open(name, sealed); err != nil || !bytes.Equal(got, value) {
			t.Fatalf("opened %q, %v", got, err)
		}
		if bytes.Equal(sealed, key.Seal(name, value)) {
			t.Fatal("a nonce was used twice")
		}

		other := *key
		other.bytes[rapid.IntRange(0, 31).Draw(t, "key byte")]++
		if _, err := other.Open(name, sealed); !errors.Is(err, ErrWrongKey) {
			t.Fatalf("another key gave %v", err)
		}
		if _, err := key.Open(name+"x", sealed); !errors.Is(err, errDamaged) {
			t.Fatalf("another name gave %v", err)
		}
		for i := range sealed {
			changed := bytes.Clone(sealed)
			changed[i] ^= 1 << (i % 8)
			for _, bad := range [][]byte{changed, sealed[:i]} {
				if _, err := key.Open(name, bad); err == nil {
					t.Fatalf("%x opened, though %x was sealed", bad, sealed)
				}
			}
		}
	})
}

// Databases hold values in this format, and editors save keys in these.
func TestStoredFormsStillOpen(t *testing.T) {
	sealed, _ := hex.DecodeString("01528aa8f308c28f2a2c068f289d361f660873f4c2ae1bc12d674d89b3da50d9a16cde2488b9bcab323907ee78ab32e2ef5b66e15af1")
	path, line := filepath.Join(t.TempDir(), "key"), "yoqkey1:"+strings.Repeat("ab", 32)
	for text, good := range map[string]bool{line: true, "\uFEFF" + line + "\r\n": true, "": false, line + "ab": false, line[8:]: false} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		key, err := EnsureKey(path)
		if (err == nil) != good {
			t.Fatalf("the key %q gave %v", text, err)
		}
		if !good {
			continue
		}
		if value, err := key.Open("name", sealed); string(value) != "value" {
			t.Errorf("opened %q, %v", value, err)
		}
	}
}

func TestRacersGetOneKey(t *testing.T) {
	dir := t.TempDir()
	keys, errs := make([]*Key, 8), make([]error, 8)
	var all sync.WaitGroup
	for i := range keys {
		all.Go(func() { keys[i], errs[i] = EnsureKey(filepath.Join(dir, "key")) })
	}
	all.Wait()
	for i, key := range keys {
		if errs[i] != nil || *key != *keys[0] || *key == (Key{}) {
			t.Fatalf("caller %d got a key of its own, or %v", i, errs[i])
		}
	}
	entries, _ := os.ReadDir(dir)
	if info, err := os.Stat(filepath.Join(dir, "key")); err != nil || info.Mode() != 0o600 || len(entries) != 1 {
		t.Errorf("left %v, and the key is %v, %v", entries, info, err)
	}
}
