package proc

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/iotest"
)

func TestListenersAreFoundWithoutReadingTheConnections(t *testing.T) {
	var ports []uint16
	for range 3 {
		listener, err := net.Listen("tcp4", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		client, err := net.Dial("tcp4", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		ports = append(ports, listener.Addr().(*net.TCPAddr).AddrPort().Port())
	}
	table, err := os.ReadFile("/proc/self/net/tcp")
	if err != nil {
		t.Fatal(err)
	}
	var listeners, all TCPPorts
	endless := io.MultiReader(bytes.NewReader(table), iotest.ErrReader(errors.New("read to the end")))
	if err := errors.Join(listeners.ReadListeners(endless), all.Read(bytes.NewReader(table))); err != nil {
		t.Fatal(err)
	}
	for _, port := range ports {
		if !listeners.Listening[port] || !all.Listening[port] || all.Open[port] != 1 {
			t.Errorf("port %d: got %v, and in all %v", port, listeners, all)
		}
	}
}
