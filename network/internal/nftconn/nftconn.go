// Package nftconn keeps a connection to nftables that outlasts failures.
package nftconn

import (
	"encoding/binary"
	"errors"
	"os"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"yoq/internal/netns"
)

// bufferSize is the default of net.core.wmem_max and rmem_max, which bind in a
// user namespace. The kernel doubles it. A transaction must fit in one buffer,
// and its acknowledgements in the other.
const bufferSize = 208 << 10

// Conn is a lasting connection: closing one after a change waits for an RCU
// grace period. It is not safe for concurrent use.
type Conn struct {
	*nftables.Conn
	socket *netlink.Conn // Conn's own
	ns     *os.File
	// sound is the generation of the ruleset that last passed [Conn.Holds]. None is 0.
	sound uint32
}

// Dial connects in the calling thread's network namespace.
func Dial() (*Conn, error) {
	ns, err := netns.Current()
	if err != nil {
		return nil, err
	}
	c := &Conn{ns: ns}
	if err := c.dial(); err != nil {
		return nil, errors.Join(err, ns.Close())
	}
	return c, nil
}

func (c *Conn) dial() error {
	var socket *netlink.Conn
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(s *netlink.Conn) error {
		socket = s
		return errors.Join(s.SetReadBuffer(bufferSize), s.SetWriteBuffer(bufferSize))
	}))
	if err != nil {
		return err
	}
	c.Conn, c.socket = conn, socket
	return nil
}

// Flush sends what is queued, as one transaction.
func (c *Conn) Flush() error {
	if err := c.Conn.Flush(); err != nil {
		// Answers may be left unread, and would be taken for the next request's.
		return errors.Join(err, netns.Do(c.ns, c.redial))
	}
	return nil
}

func (c *Conn) redial() error {
	old := c.Conn
	if err := c.dial(); err != nil {
		return err
	}
	return old.CloseLasting()
}

// Holds reports whether the ruleset passes a check, which must always be the
// same one. It is not repeated until someone has changed the ruleset.
func (c *Conn) Holds(check func() bool) bool {
	generation := c.generation()
	if generation != 0 && generation == c.sound {
		return true
	}
	if !check() {
		return false
	}
	c.sound = generation
	return true
}

// generation returns the number that each transaction raises, or 0 if it is not to be had.
func (c *Conn) generation() uint32 {
	header := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, 0}
	replies, err := c.socket.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETGEN, Flags: netlink.Request},
		Data:   header,
	})
	if err != nil || len(replies) != 1 || len(replies[0].Data) < len(header) {
		return 0
	}
	attributes, _ := netlink.UnmarshalAttributes(replies[0].Data[len(header):])
	for _, a := range attributes {
		if a.Type == unix.NFTA_GEN_ID && len(a.Data) == 4 {
			return binary.BigEndian.Uint32(a.Data)
		}
	}
	return 0
}

// LacksRules reports whether the kernel is seen to have fewer than n rules in
// chain. The nftables package cannot decode every rule that it can write, so a
// list that cannot be read is no proof.
func (c *Conn) LacksRules(chain *nftables.Chain, n int) bool {
	rules, err := c.GetRules(chain.Table, chain)
	return err == nil && len(rules) < n
}

// Close leaves the tables in force.
func (c *Conn) Close() error { return errors.Join(c.CloseLasting(), c.ns.Close()) }
