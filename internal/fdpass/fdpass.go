// Package fdpass carries bytes, and descriptors beside them, over Unix sockets.
package fdpass

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// maxFDs is how many descriptors one read takes in. The kernel closes the rest.
const maxFDs = 64

// Conn is a stream socket that keeps the descriptors it last received.
type Conn struct {
	*net.UnixConn
	received []*os.File
}

// Wrap takes over conn.
func Wrap(conn *net.UnixConn) *Conn { return &Conn{UnixConn: conn} }

// Pair returns a connection and its far end, for a child to inherit.
func Pair() (*Conn, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	near, far := os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket")
	defer near.Close()
	conn, err := net.FileConn(near)
	if err != nil {
		return nil, nil, errors.Join(err, far.Close())
	}
	return Wrap(conn.(*net.UnixConn)), far, nil
}

// Dial connects to the socket at path.
func Dial(path string) (*Conn, error) {
	return atShortPath(path, func(addr *net.UnixAddr) (*Conn, error) {
		conn, err := net.DialUnix("unix", nil, addr)
		return Wrap(conn), err
	})
}

// Listen makes a socket at path, replacing any that is there. Closing the
// listener leaves the file.
func Listen(path string) (*net.UnixListener, error) {
	return atShortPath(path, func(addr *net.UnixAddr) (*net.UnixListener, error) {
		_ = unix.Unlink(addr.Name) // If this fails, so will the bind.
		l, err := net.ListenUnix("unix", addr)
		if err == nil {
			l.SetUnlinkOnClose(false)
		}
		return l, err
	})
}

// atShortPath names a socket through its directory's descriptor, because a
// socket address holds only 108 bytes.
func atShortPath[T any](path string, use func(*net.UnixAddr) (*T, error)) (*T, error) {
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: filepath.Dir(path), Err: err}
	}
	defer unix.Close(dir)
	result, err := use(&net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path))})
	if err != nil {
		return nil, fmt.Errorf("socket %s: %w", path, errors.Unwrap(err))
	}
	return result, nil
}

// Peer returns who the other end was when it connected, or began to listen.
func (c *Conn) Peer() (*unix.Ucred, error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return nil, err
	}
	var peer *unix.Ucred
	var peerErr error
	err = raw.Control(func(fd uintptr) { peer, peerErr = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(err, peerErr)
}

// Send writes data, and with it a copy of file unless that is nil.
func (c *Conn) Send(data []byte, file *os.File) error {
	if file == nil {
		return c.SendFDs(data, nil)
	}
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Control(func(fd uintptr) { sendErr = c.SendFDs(data, []int{int(fd)}) })
	return errors.Join(err, sendErr)
}

// SendFDs writes data, and with it copies of fds, which the caller keeps open meanwhile.
func (c *Conn) SendFDs(data []byte, fds []int) error {
	if len(fds) > 0 {
		n, _, err := c.WriteMsgUnix(data, unix.UnixRights(fds...), nil)
		if err != nil || n == len(data) {
			return err
		}
		data = data[n:]
	}
	_, err := c.Write(data)
	return err
}

// Read reads bytes, and keeps any descriptors among them for [Conn.Take].
func (c *Conn) Read(p []byte) (int, error) {
	var space [unix.SizeofCmsghdr + 4*maxFDs]byte
	n, size, _, _, err := c.ReadMsgUnix(p, space[:])
	if errors.Is(err, io.EOF) || errors.Is(err, unix.ECONNRESET) {
		return 0, io.EOF
	}
	if err != nil || size == 0 {
		return max(n, 0), err
	}
	messages, err := unix.ParseSocketControlMessage(space[:size])
	if err != nil {
		return n, err
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err == nil {
		closeAll(c.TakeAll())
		for _, fd := range fds {
			c.received = append(c.received, os.NewFile(uintptr(fd), "received"))
		}
	}
	return n, err
}

// Take hands over the descriptor last received, or nil. Of several that came
// together, it closes all but the first.
func (c *Conn) Take() *os.File {
	files := c.TakeAll()
	if len(files) == 0 {
		return nil
	}
	closeAll(files[1:])
	return files[0]
}

// TakeAll hands over the descriptors that last came together, in their order.
func (c *Conn) TakeAll() []*os.File {
	files := c.received
	c.received = nil
	return files
}

func closeAll(files []*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}
