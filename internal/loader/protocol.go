package loader

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/cilium/ebpf"

	"yoq/bpf"
)

// A connection carries one request, of a fixed size, and one response. All
// versions begin a request with their number and can read a response's error.

// protocol covers the messages, and the layout of storage_metrics' map.
const protocol = 1

const version uint32 = protocol<<16 | bpf.ABI

type kind uint8

const (
	kindProbe kind = iota + 1
	kindNetwork
	kindStorage
)

const maxResume = 16

// A request has a subnet and maps to resume only if it is for the network.
type request struct {
	kind   kind
	subnet netip.Prefix
	resume []ebpf.MapID
}

// wireRequest is what follows the version. What is unused is zero.
type wireRequest struct {
	Kind    kind
	Bits    uint8
	Addr    [4]byte
	Resumed uint8
	Resume  [maxResume]ebpf.MapID
}

// A response names the descriptors that come with it, in this order.
type response struct {
	Error    string   `json:"error,omitempty"`
	Programs []string `json:"programs,omitempty"`
	Maps     []string `json:"maps,omitempty"`
	Link     bool     `json:"link,omitempty"`
}

var errMalformed = errors.New("malformed request")

func (r request) encode() ([]byte, error) {
	wire := wireRequest{Kind: r.kind}
	switch r.kind {
	case kindProbe, kindStorage:
	case kindNetwork:
		if !r.subnet.IsValid() || !r.subnet.Addr().Is4() {
			return nil, fmt.Errorf("%s is not an IPv4 range", r.subnet)
		}
		if len(r.resume) > maxResume {
			return nil, fmt.Errorf("%d maps to resume are more than %d", len(r.resume), maxResume)
		}
		wire.Addr, wire.Bits = r.subnet.Masked().Addr().As4(), uint8(r.subnet.Bits())
		wire.Resumed = uint8(copy(wire.Resume[:], r.resume))
	default:
		return nil, errMalformed
	}
	return binary.Append(binary.BigEndian.AppendUint32(nil, version), binary.BigEndian, wire)
}

// readRequest accepts only the very bytes that encode would write.
func readRequest(untrusted io.Reader) (request, error) {
	var raw bytes.Buffer
	untrusted = io.TeeReader(untrusted, &raw)
	var theirs uint32
	if err := binary.Read(untrusted, binary.BigEndian, &theirs); err != nil {
		return request{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	if theirs != version {
		return request{}, fmt.Errorf("it speaks version %d.%d and this yoq %d.%d; run `sudo yoq setup` again, with this yoq",
			protocol, bpf.ABI, theirs>>16, theirs&0xffff)
	}
	var wire wireRequest
	if err := binary.Read(untrusted, binary.BigEndian, &wire); err != nil {
		return request{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	r := request{kind: wire.Kind}
	if r.kind == kindNetwork {
		r.subnet = netip.PrefixFrom(netip.AddrFrom4(wire.Addr), int(wire.Bits))
		r.resume = wire.Resume[:min(wire.Resumed, maxResume)]
	}
	if canonical, err := r.encode(); err != nil || !bytes.Equal(canonical, raw.Bytes()) {
		return request{}, errMalformed
	}
	return r, nil
}
