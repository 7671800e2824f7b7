package backup

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"yoq/internal/secret"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func keyOf(digit string) *secret.Key {
	key, _ := secret.ParseKey("yoqkey1:" + strings.Repeat(digit, 64))
	return key
}

var ours, theirs = keyOf("1"), keyOf("2")

func packed(t testing.TB, content []byte, passphrase string) []byte {
	h, aead := newHeader(ours, []byte(passphrase))
	file := bytes.NewBuffer(h.encode())
	check(t, encrypt(file, bytes.NewReader(content), aead))
	return file.Bytes()
}

func unpacked(file []byte, keys Keys) ([]byte, error) {
	var content bytes.Buffer
	err := unpack(&content, bytes.NewReader(file), &keys)
	return content.Bytes(), err
}

func only(key *secret.Key) Keys { return Keys{Known: []*secret.Key{key}} }

func TestAnyLengthComesBackAndNoChunkCanBeDropped(t *testing.T) {
	const sealedChunk = chunkSize + 16
	for _, size := range []int{0, 1, chunkSize - 1, chunkSize, chunkSize + 1, 3 * chunkSize} {
		content := random(size)
		file := packed(t, content, "")
		if got, err := unpacked(file, only(ours)); err != nil || !bytes.Equal(got, content) {
			t.Errorf("%d bytes came back as %d: %v", size, len(got), err)
		}
		start := len(packed(t, nil, "")) - 16
		for at := start; at < len(file); at += sealedChunk {
			if _, err := unpacked(slices.Delete(slices.Clone(file), at, min(at+sealedChunk, len(file))), only(ours)); !errors.Is(err, errDamaged) {
				t.Errorf("%d bytes without the chunk at %d gave %v", size, at, err)
			}
		}
	}
}

func TestEveryByteIsChecked(t *testing.T) {
	file := packed(t, []byte("content"), "")
	for i := range file {
		changed := slices.Clone(file)
		changed[i] ^= 0x41
		for _, bad := range [][]byte{changed, file[:i], append(slices.Clone(file), 0)} {
			if _, err := unpacked(bad, only(ours)); err == nil || strings.Contains(err.Error(), "another key") {
				t.Errorf("damage at byte %d gave %v", i, err)
			}
		}
	}
	if _, err := unpacked(file, only(theirs)); err == nil || !strings.Contains(err.Error(), "--key FILE") {
		t.Errorf("another key gave %v", err)
	}
}

func TestPassphraseCarriesTheKey(t *testing.T) {
	file := packed(t, []byte("content"), "open sesame")
	saying := func(passphrase string) Keys {
		return Keys{Known: []*secret.Key{theirs}, Passphrase: func() ([]byte, error) { return []byte(passphrase), nil }}
	}
	if _, err := unpacked(file, saying("open barley")); !errors.Is(err, errPassphrase) {
		t.Errorf("a wrong passphrase gave %v", err)
	}
	keys := saying("open sesame")
	if check(t, unpack(io.Discard, bytes.NewReader(file), &keys)); *keys.Known[0] != *ours {
		t.Error("the key did not come with it")
	}
	if got, err := unpacked(file, only(ours)); string(got) != "content" || bytes.Contains(file, []byte("content")) {
		t.Errorf("the key itself gave %q, %v", got, err)
	}
}

func FuzzOnlyWhatWasWrittenOpens(f *testing.F) {
	f.Add(packed(f, []byte("content"), ""))
	f.Add([]byte(magic + "\x01\x01"))
	f.Fuzz(func(t *testing.T, file []byte) {
		if got, err := unpacked(file, only(ours)); err == nil && string(got) != "content" && !bytes.HasPrefix(file, []byte(sqliteMagic)) {
			t.Fatalf("it opened as %q", got)
		}
	})
}
