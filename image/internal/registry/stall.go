package registry

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// stallTimeout is how long a transfer may make no progress. Tests shorten it.
var stallTimeout = time.Minute

var (
	errStalled     = errors.New("no data arrives")
	errSendStalled = errors.New("it takes no more data; check the network and HTTPS_PROXY, or try again")
)

// A watchedBody cancels its request if a Read stalls.
type watchedBody struct {
	io.ReadCloser
	limit  time.Duration
	cancel context.CancelCauseFunc
}

func (b watchedBody) Read(p []byte) (int, error) {
	defer time.AfterFunc(b.limit, func() { b.cancel(errStalled) }).Stop() // A slow consumer is not a stall.
	return b.ReadCloser.Read(p)
}

func (b watchedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

// A watchedConn fails a Write that stalls.
type watchedConn struct {
	net.Conn
	limit   time.Duration
	stalled atomic.Bool // Or the farewell of TLS would wait as long again.
}

func (c *watchedConn) Write(p []byte) (int, error) {
	if c.stalled.Load() {
		return 0, errSendStalled
	}
	_ = c.SetWriteDeadline(time.Now().Add(c.limit)) // If it is closed, Write says so.
	n, err := c.Conn.Write(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.stalled.Store(true)
		return n, errSendStalled
	}
	return n, err
}
