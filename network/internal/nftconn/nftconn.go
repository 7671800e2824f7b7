// Package nftconn keeps a connection to nftables that outlasts failures.
package nftconn

import (
	"errors"
	"os"

	"github.com/google/nftables"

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
	ns *os.File
}

// Dial connects in the calling thread's network namespace.
func Dial() (*Conn, error) {
	ns, err := netns.Current()
	if err != nil {
		return nil, err
	}
	conn, err := dial()
	if err != nil {
		return nil, errors.Join(err, ns.Close())
	}
	return &Conn{conn, ns}, nil
}

func dial() (*nftables.Conn, error) {
	return nftables.New(nftables.AsLasting(), nftables.WithSockOptions(growBuffers))
}

func growBuffers[Socket interface {
	SetReadBuffer(int) error
	SetWriteBuffer(int) error
}](s Socket) error {
	return errors.Join(s.SetReadBuffer(bufferSize), s.SetWriteBuffer(bufferSize))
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
	conn, err := dial()
	if err != nil {
		return err
	}
	old := c.Conn
	c.Conn = conn
	return old.CloseLasting()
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
