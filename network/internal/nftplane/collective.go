package nftplane

import (
	"errors"
	"net/netip"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

const markChain = "collective_mark"

func collectiveChains() []chain {
	const firstUnprivileged = 1024
	unprivileged := nft.Rule(
		sourcePort.compare(expr.CmpOpGte, bigEndian(firstUnprivileged)...),
		destinationPort.compare(expr.CmpOpGte, bigEndian(firstUnprivileged)...),
	)
	return []chain{
		newChain(ipTable, "collective",
			nft.Rule(isTCP, unprivileged, goTo(markChain)),
			nft.Rule(isUDP, unprivileged, goTo(markChain)),
		),
		newChain(ipTable, markChain, setMeta(expr.MetaKeyPRIORITY, nativeOrder.PutUint32(dataplane.CollectivePriority)...)),
	}
}

// enableDSCP adds the rule that sets the DSCP, when an endpoint first needs it.
// Recent kernels let no rule in a user namespace write to a packet; there,
// collective traffic gets its priority alone.
func (p *Plane) enableDSCP(endpoints map[netip.Addr]*dataplane.Endpoint) error {
	for _, endpoint := range endpoints {
		if p.triedDSCP || endpoint == nil || !endpoint.Collective {
			continue
		}
		// The checksum is mended by whole 16-bit words.
		const checksumOffset = 10
		word := payload(expr.PayloadBaseNetworkHeader, 0, 2).bits([]byte{0xff, 0x03}, []byte{0, dataplane.CollectiveDSCP << 2})
		b := p.begin()
		b.addRules([]chain{newChain(ipTable, markChain, append(word.load(firstRegister), &expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: firstRegister, Base: expr.PayloadBaseNetworkHeader, Len: word.size,
			CsumType: expr.CsumTypeInet, CsumOffset: checksumOffset,
		}))})
		if err := b.commit(); err != nil && !errors.Is(err, unix.EPERM) {
			return explain("mark collective traffic", err)
		}
		p.triedDSCP = true
	}
	return nil
}
