package tracer

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"yoq/internal/fdpass"
	"yoq/internal/tree"
)

// Serve is the tracer's process. Each byte of its input comes with a mounted FUSE device, and a socket for that layer.
func Serve() error {
	conn, err := net.FileConn(os.Stdin)
	if err != nil {
		return err
	}
	for control := fdpass.Wrap(conn.(*net.UnixConn)); ; {
		if _, err := control.Read(make([]byte, 1)); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		files := control.TakeAll()
		if len(files) != 2 {
			return errors.New("the tracer has run out of descriptors")
		}
		// A failure closes both, so the container and its launcher learn of it.
		go func() { _ = serveLayer(files[0], files[1]) }()
	}
}

// serveLayer is sent the layers beneath, and replies with the trace when its input ends.
func serveLayer(device, conn *os.File) error {
	defer conn.Close()
	input := bufio.NewReader(conn)
	layers, err := readList(input)
	if err != nil {
		return errors.Join(err, device.Close())
	}
	fd, err := unix.Dup(int(device.Fd())) // The server closes it, when the layer is unmounted.
	if err := errors.Join(err, device.Close()); err != nil {
		return err
	}
	l := newLayer(tree.Layers(layers...))
	server, err := fuse.NewServer(l, fmt.Sprint("/dev/fd/", fd), &fuse.MountOptions{
		DisableXAttrs: true, DisableReadDirPlus: true, DisableSplice: true, MaxWrite: 4096,
	})
	if err != nil {
		return err
	}
	go server.Serve()
	_, _ = io.Copy(io.Discard, input)

	l.mu.Lock()
	defer l.mu.Unlock()
	var gaps []string
	if l.gap != nil {
		gaps = []string{l.gap.Error()}
	}
	return errors.Join(writeList(conn, gaps), writeList(conn, slices.Sorted(maps.Keys(l.seen))))
}
