package tunnel

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// Config is all that a link is to be.
type Config struct {
	Addr       netip.Prefix
	Containers netip.Prefix
	MTU        int
	Port       uint16
	PrivateKey string
	Peers      map[string]Peer // by public key
}

// Peer is sent what is for its Routes, and may send only from them.
type Peer struct {
	Endpoint netip.AddrPort
	Routes   []netip.Prefix
}

// keepalive holds a NAT open. Setting it also starts a handshake, without which
// a peer would use the keys of our last process for 15 s.
const keepalive = 25 * time.Second

// difference leaves out the peers that stay as they are, since one that is replaced loses its session.
func difference(was, want Config) (wgtypes.Config, error) {
	var change wgtypes.Config
	if was.PrivateKey != want.PrivateKey || was.Port != want.Port {
		private, err := wgtypes.ParseKey(want.PrivateKey)
		if err != nil {
			return change, fmt.Errorf("read the node's WireGuard key: %w", err)
		}
		change.PrivateKey, change.ListenPort = &private, new(int(want.Port))
	}
	peers := map[string]wgtypes.PeerConfig{}
	for key := range was.Peers {
		if _, stays := want.Peers[key]; !stays {
			peers[key] = wgtypes.PeerConfig{Remove: true}
		}
	}
	for key, p := range want.Peers {
		if old, known := was.Peers[key]; !known || old.Endpoint != p.Endpoint || !slices.Equal(old.Routes, p.Routes) {
			peers[key] = p.after(old)
		}
	}
	for key, config := range peers {
		var err error
		if config.PublicKey, err = wgtypes.ParseKey(key); err != nil {
			return change, fmt.Errorf("read a peer's WireGuard key, %q: %w", key, err)
		}
		change.Peers = append(change.Peers, config)
	}
	return change, nil
}

// after returns what turns old into p.
func (p Peer) after(old Peer) wgtypes.PeerConfig {
	config := wgtypes.PeerConfig{ReplaceAllowedIPs: true, PersistentKeepaliveInterval: new(keepalive)}
	if old.Endpoint != p.Endpoint { // Behind NAT it is better known from its packets.
		config.Endpoint = net.UDPAddrFromAddrPort(p.Endpoint)
	}
	for _, route := range p.Routes {
		config.AllowedIPs = append(config.AllowedIPs, *ipNet(route))
	}
	return config
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
