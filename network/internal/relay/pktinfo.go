package relay

import (
	"encoding/binary"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// askForDestination has the kernel say which address each datagram was sent
// to. A socket of both families gives IPv4 addresses in their mapped form.
func askForDestination(network, _ string, conn syscall.RawConn) (err error) {
	level, option := unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO
	if network == "udp4" {
		level, option = unix.IPPROTO_IP, unix.IP_PKTINFO
	}
	if closed := conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, 1) }); closed != nil {
		return closed
	}
	return os.NewSyscallError("setsockopt", err)
}

// destinationIn returns the address in a received control message, if any.
func destinationIn(control []byte) netip.Addr {
	if len(control) < unix.SizeofCmsghdr {
		return netip.Addr{}
	}
	header, data, _, err := unix.ParseOneSocketControlMessage(control)
	if err != nil {
		return netip.Addr{}
	}
	if header.Level == unix.IPPROTO_IP {
		var info unix.Inet4Pktinfo
		if _, err := binary.Decode(data, binary.NativeEndian, &info); err == nil {
			return netip.AddrFrom4(info.Spec_dst)
		}
	} else if len(data) >= unix.SizeofInet6Pktinfo {
		return netip.AddrFrom16([16]byte(data))
	}
	return netip.Addr{}
}

// sourceControl returns the control message that sends a datagram from addr.
func sourceControl(addr netip.Addr) []byte {
	switch {
	case addr.Is4():
		return unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: addr.As4()})
	case addr.Is6():
		return unix.PktInfo6(&unix.Inet6Pktinfo{Addr: addr.As16()})
	}
	return nil
}
