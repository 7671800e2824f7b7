package loader

import (
	"bytes"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
)

func encoded(t testing.TB, r request) []byte {
	message, err := r.encode()
	must(t, err)
	return message
}

func TestMalformedRequests(t *testing.T) {
	const kindAt, bitsAt, addrAt, resumedAt, resumeAt = 4, 5, 6, 10, 11
	network, storage := encoded(t, request{kindNetwork, subnet, []ebpf.MapID{7}}), encoded(t, request{kind: kindStorage})
	with := func(message []byte, at int, b byte) []byte { return slices.Replace(slices.Clone(message), at, at+1, b) }
	for name, message := range map[string][]byte{
		"empty":                 nil,
		"short":                 network[:len(network)-1],
		"no kind":               with(storage, kindAt, 0),
		"unknown kind":          with(storage, kindAt, 9),
		"long prefix":           with(network, bitsAt, 33),
		"host bits":             with(network, addrAt+3, 1),
		"too many maps":         with(network, resumedAt, maxResume+1),
		"more maps than stated": with(network, resumeAt+4, 1),
		"storage with a subnet": with(network, kindAt, byte(kindStorage)),
	} {
		if r, err := readRequest(bytes.NewReader(message)); err == nil {
			t.Errorf("%s: read as %+v", name, r)
		}
	}
}

func FuzzReadRequest(f *testing.F) {
	for _, r := range []request{{kind: kindProbe}, {kind: kindStorage}, {kindNetwork, subnet, []ebpf.MapID{1, 2}}} {
		f.Add(encoded(f, r))
	}
	size := len(encoded(f, request{kind: kindProbe}))
	f.Fuzz(func(t *testing.T, message []byte) {
		in := bytes.NewReader(message)
		r, err := readRequest(in)
		if read := len(message) - in.Len(); read > size {
			t.Errorf("read %d bytes", read)
		}
		if err != nil {
			return
		}
		if r.kind < kindProbe || r.kind > kindStorage || len(r.resume) > maxResume ||
			r.subnet.IsValid() != (r.kind == kindNetwork) || r.subnet != r.subnet.Masked() {
			t.Errorf("accepted %+v", r)
		}
	})
}
