package tunnel

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"

	"yoq/internal/netns"
)

const maxDatagram = 1<<16 - 1

// A ferry carries the datagrams of the kernel's link between its private
// namespace and ours. The kernel opens a link's socket in the namespace that
// made the link, and an ordinary user can make none on the host.
//
// Inside, each remote address has a stand-in on loopback, so the link tells its
// peers apart and follows them when they roam. The ferry sees only ciphertext,
// and drops what it cannot carry, as any network may.
type ferry struct {
	port       uint16 // ours outside, and the link's inside
	outside    conn.Bind
	inside     *ipv4.PacketConn
	insidePort uint16
	standIns   *standIns
	crossings  sync.WaitGroup
}

func openFerry(ns *os.File, port uint16) (*ferry, error) {
	f := &ferry{port: port, outside: conn.NewStdNetBind(), standIns: newStandIns()}
	if err := netns.Do(ns, f.listenInside); err != nil {
		return nil, err
	}
	receivers, _, err := f.outside.Open(port)
	if err != nil {
		return nil, errors.Join(err, f.inside.Close())
	}
	for _, receive := range receivers {
		f.crossings.Go(func() { f.carryIn(receive) })
	}
	f.crossings.Go(f.carryOut)
	return f, nil
}

// listenInside takes one port on all of loopback's addresses, out of the containers' reach.
func (f *ferry) listenInside() error {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), "lo") })
		return errors.Join(closed, err)
	}}
	socket, err := config.ListenPacket(context.Background(), "udp4", ":0")
	if err != nil {
		return err
	}
	f.insidePort = socket.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	if f.insidePort == f.port { // The link needs that one, so hold it while we get another.
		defer socket.Close()
		return f.listenInside()
	}
	f.inside = ipv4.NewPacketConn(socket)
	// The link sends in bursts. The kernel caps this at net.core.rmem_max.
	err = errors.Join(socket.(*net.UDPConn).SetReadBuffer(8<<20), f.inside.SetControlMessage(ipv4.FlagDst, true))
	if err != nil {
		return errors.Join(err, socket.Close())
	}
	return nil
}

// standIn returns peers with the endpoints at which the link reaches them.
func (f *ferry) standIn(peers map[string]Peer) map[string]Peer {
	var addresses []netip.AddrPort
	for _, p := range peers {
		if p.Endpoint.IsValid() {
			addresses = append(addresses, p.Endpoint)
		}
	}
	pinned := f.standIns.pin(addresses)
	inside := make(map[string]Peer, len(peers))
	for key, p := range peers {
		if standIn, ok := pinned[p.Endpoint]; ok {
			p.Endpoint = netip.AddrPortFrom(standIn, f.insidePort)
		}
		inside[key] = p
	}
	return inside
}

func (f *ferry) carryIn(receive conn.ReceiveFunc) {
	buffers := newBuffers()
	sizes, senders := make([]int, len(buffers)), make([]conn.Endpoint, len(buffers))
	link := &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(f.port)}
	var batch []ipv4.Message
	for {
		n, err := receive(buffers, sizes, senders)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		batch = batch[:0]
		for i, size := range sizes[:n] {
			if size > 0 { // An empty one comes with no sender.
				source := ipv4.ControlMessage{Src: f.standIns.heard(senders[i].(*conn.StdNetEndpoint).AddrPort).AsSlice()}
				batch = append(batch, ipv4.Message{Buffers: [][]byte{buffers[i][:size]}, OOB: source.Marshal(), Addr: link})
			}
		}
		for rest := batch; len(rest) > 0; {
			sent, _ := f.inside.WriteBatch(rest, 0)
			rest = rest[max(sent, 1):]
		}
	}
}

func (f *ferry) carryOut() {
	var batch []ipv4.Message
	for _, buffer := range newBuffers() {
		batch = append(batch, ipv4.Message{Buffers: [][]byte{buffer}, OOB: ipv4.NewControlMessage(ipv4.FlagDst)})
	}
	var run [][]byte // The kernel takes a run of datagrams for one peer as a single packet.
	for {
		n, err := f.inside.ReadBatch(batch, 0)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		var to netip.Addr
		for _, m := range batch[:n] {
			if next := destination(m); next != to {
				f.send(run, to)
				run, to = run[:0], next
			}
			run = append(run, m.Buffers[0][:m.N])
		}
		f.send(run, to)
		run = run[:0]
	}
}

func (f *ferry) send(datagrams [][]byte, standIn netip.Addr) {
	if to, known := f.standIns.behind(standIn); known {
		_ = f.outside.Send(datagrams, &conn.StdNetEndpoint{AddrPort: to})
	}
}

func destination(m ipv4.Message) netip.Addr {
	var control ipv4.ControlMessage
	if control.Parse(m.OOB[:m.NN]) != nil {
		return netip.Addr{}
	}
	addr, _ := netip.AddrFromSlice(control.Dst)
	return addr.Unmap()
}

// newBuffers returns a batch of them, which costs only the pages that datagrams reach.
func newBuffers() [][]byte {
	buffers := make([][]byte, conn.IdealBatchSize)
	for i := range buffers {
		buffers[i] = make([]byte, maxDatagram)
	}
	return buffers
}

// close does nothing to a nil ferry.
func (f *ferry) close() {
	if f != nil {
		_, _ = f.outside.Close(), f.inside.Close()
		f.crossings.Wait()
	}
}
