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

func TestCheckIsRepeatedOnlyAfterAChangeOrAFailure(t *testing.T) {
	nettest.Run(t, nettest.Rootless, func(t *testing.T) {
		conn, err := Dial()
		nettest.Must(t, err)
		defer func() { nettest.Must(t, conn.Close()) }()
		expect := func(verdict, want, wantChecked bool) {
			t.Helper()
			checked := false
			got := conn.Holds(func() bool {
				checked = true
				return verdict
			})
			if got != want || checked != wantChecked {
				t.Errorf("holds: %t, checked: %t; want %t and %t", got, checked, want, wantChecked)
			}
		}
		expect(true, true, true)
		expect(false, true, false)

		var another nftables.Conn
		another.AddTable(&nftables.Table{Name: "another", Family: nftables.TableFamilyIPv4})
		nettest.Must(t, another.Flush())
		expect(false, false, true)
		expect(true, true, true)
		expect(false, true, false)
	})
}
