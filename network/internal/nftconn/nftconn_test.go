package nftconn

import (
	"errors"
	"testing"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"yoq/network/internal/nettest"
)

func TestFailureIsNotBlamedOnTheNextRequest(t *testing.T) {
	nettest.Run(t, nettest.Rootless, func(t *testing.T) {
		conn, err := Dial()
		nettest.Must(t, err)
		defer func() { nettest.Must(t, conn.Close()) }()

		table := &nftables.Table{Name: "absent", Family: nftables.TableFamilyIPv4}
		for range 4000 { // The refusals overflow the socket.
			conn.DelTable(table)
		}
		if err := conn.Flush(); !errors.Is(err, unix.ENOBUFS) {
			t.Fatalf("got %.200v, want ENOBUFS", err)
		}
		conn.AddTable(table)
		nettest.Must(t, conn.Flush())
	})
}
