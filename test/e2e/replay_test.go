package e2e

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// A recording has what was sent to a machine: the datagrams for its gossip, and the stream of each connection to its API.
type recording struct {
	to        netip.Addr
	datagrams [][]byte
	streams   map[uint16][]byte // by source port
	next      map[uint16]uint32 // sequence numbers
}

func (rec *recording) add(frame []byte) {
	const ethernet, ip = 14, 20
	if len(frame) < ethernet+ip+20 || frame[ethernet] != 0x45 || netip.AddrFrom4([4]byte(frame[ethernet+16:])) != rec.to {
		return
	}
	protocol, segment := frame[ethernet+9], frame[ethernet+ip:]
	switch from, to := binary.BigEndian.Uint16(segment), binary.BigEndian.Uint16(segment[2:]); {
	case protocol == unix.IPPROTO_UDP && to == 9800:
		rec.datagrams = append(rec.datagrams, slices.Clone(segment[8:]))
	case protocol == unix.IPPROTO_TCP && to == 7700:
		const syn = 2
		if sequence, data := binary.BigEndian.Uint32(segment[4:]), segment[segment[12]>>4*4:]; segment[13]&syn != 0 {
			rec.next[from] = sequence + 1
		} else if next, opened := rec.next[from]; opened && sequence == next && len(data) > 0 {
			rec.streams[from], rec.next[from] = append(rec.streams[from], data...), next+uint32(len(data))
		}
	}
}

// checkReplaysFail records a command and some seconds of gossip, and sends them to the server again.
func checkReplaysFail(t *testing.T, r *rig) {
	server := r.servers[0]
	rec := &recording{to: netip.MustParseAddr(server.Addr), streams: map[uint16][]byte{}, next: map[uint16]uint32{}}
	gossiped := make(chan struct{}, 8)
	stop := startCapture(t, func(frame []byte) {
		if rec.add(frame); len(rec.datagrams) > len(gossiped) && len(gossiped) < cap(gossiped) {
			gossiped <- struct{}{}
		}
	})
	r.yoq("secret", "set", "once", "value")
	r.Eventually(func() error {
		if len(gossiped) < cap(gossiped) {
			return fmt.Errorf("%d datagrams were seen", len(gossiped))
		}
		return nil
	})
	stop()
	r.yoq("secret", "rm", "once")

	const times = 200
	sent := 0
	stop = startCapture(t, func(frame []byte) {
		if len(frame) > 42 && frame[23] == unix.IPPROTO_UDP && netip.AddrFrom4([4]byte(frame[26:])) == rec.to && binary.BigEndian.Uint16(frame[34:]) == 9800 {
			sent++
		}
	})
	gossip, err := net.Dial("udp", server.Addr+":9800")
	check(t, err)
	defer gossip.Close()
	for range times {
		for _, datagram := range rec.datagrams {
			_, err := gossip.Write(datagram)
			check(t, err)
		}
		time.Sleep(time.Millisecond) // Or the server's socket overflows.
	}
	for _, stream := range rec.streams {
		conn, err := net.Dial("tcp", server.Addr+":7700")
		check(t, err)
		check(t, conn.SetDeadline(time.Now().Add(testhost.Patience)))
		_, _ = conn.Write(stream) // The server may hang up early.
		if _, err := io.Copy(io.Discard, conn); os.IsTimeout(err) {
			t.Error("the server kept a replayed connection open")
		}
		check(t, conn.Close())
	}
	if stop(); sent >= times {
		t.Errorf("the server answered replayed pings: it sent %d datagrams", sent)
	}
	if secrets := r.yoq("secret", "list"); len(rec.streams) == 0 || strings.Contains(secrets, "once") {
		t.Errorf("after %d connections were replayed, the secrets are %q", len(rec.streams), secrets)
	}
}
