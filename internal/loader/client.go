package loader

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/fdpass"
)

// ErrAbsent reports that no loader listens.
var ErrAbsent = errors.New("no loader is set up; run `sudo yoq setup`")

// Network is [bpf.LoadNetwork] for an ordinary user. The set is always confined.
func Network(cfg bpf.NetworkConfig) (*ebpf.Collection, error) { return system.network(cfg) }

// Storage is [bpf.LoadStorage] for an ordinary user, who is its owner.
func Storage() (*bpf.Storage, error) { return system.storage() }

// Probe returns nil if a loader of this version would serve this user. It
// loads nothing and takes no quota.
func Probe() error { return system.probe() }

// A client trusts the socket for its place. Its owner tells nothing: from a
// user namespace, root looks like any other stranger.
type client struct {
	socket  string
	timeout time.Duration
}

var system = client{Socket, 10 * time.Second}

func (c client) probe() error {
	_, err := c.ask(request{kind: kindProbe})
	return err
}

func (c client) network(cfg bpf.NetworkConfig) (*ebpf.Collection, error) {
	s, err := c.ask(request{kindNetwork, cfg.Subnet, cfg.Resume})
	if err != nil {
		return nil, err
	}
	return &ebpf.Collection{Programs: s.programs, Maps: s.maps}, nil
}

func (c client) storage() (*bpf.Storage, error) {
	s, err := c.ask(request{kind: kindStorage})
	if err != nil {
		return nil, err
	}
	if s.link == nil || s.maps[storageMap] == nil {
		s.close()
		return nil, errors.New("the loader sent no block I/O counters; run `sudo yoq setup` again")
	}
	return &bpf.Storage{Link: s.link, Counts: s.maps[storageMap]}, nil
}

func (c client) ask(r request) (*set, error) {
	s, err := c.exchange(r)
	switch {
	case err == nil, errors.Is(err, ErrAbsent):
		return s, err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, fmt.Errorf("the loader did not answer in %v; restart it with `sudo yoq setup`", c.timeout)
	case errors.Is(err, io.EOF):
		return nil, errors.New("the loader hung up; `journalctl -u yoq-loader` may say why")
	default:
		return nil, fmt.Errorf("the loader: %w", err)
	}
}

func (c client) exchange(r request) (*set, error) {
	message, err := r.encode()
	if err != nil {
		return nil, err
	}
	conn, err := c.dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	_, _ = conn.Write(message) // A loader that refuses us does not wait for it, and its reason is still there to read.

	const maxResponse = 1 << 16
	var resp response
	err = json.NewDecoder(io.LimitReader(conn, maxResponse)).Decode(&resp)
	files := conn.TakeAll()
	defer func() {
		for _, file := range files {
			_ = file.Close()
		}
	}()
	if err != nil {
		return nil, err
	}
	if resp.Error != "" {
		return nil, errors.New(resp.Error)
	}
	return unpack(resp, files)
}

func (c client) dial() (*fdpass.Conn, error) {
	deadline := time.Now().Add(c.timeout)
	for {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: c.socket})
		switch {
		case err == nil:
			return fdpass.Wrap(conn), conn.SetDeadline(deadline)
		case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
			return nil, ErrAbsent
		case !errors.Is(err, unix.EAGAIN):
			return nil, err
		case time.Now().After(deadline):
			return nil, os.ErrDeadlineExceeded
		}
		time.Sleep(time.Millisecond) // The backlog is full, and no event tells when it is not.
	}
}

// unpack leaves files to the caller.
func unpack(resp response, files []*os.File) (_ *set, err error) {
	s := &set{programs: map[string]*ebpf.Program{}, maps: map[string]*ebpf.Map{}}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	for _, name := range resp.Programs {
		if s.programs[name], err = next(&files, ebpf.NewProgramFromFD); err != nil {
			return nil, fmt.Errorf("receive program %s: %w", name, err)
		}
	}
	for _, name := range resp.Maps {
		if s.maps[name], err = next(&files, ebpf.NewMapFromFD); err != nil {
			return nil, fmt.Errorf("receive map %s: %w", name, err)
		}
	}
	if resp.Link {
		if s.link, err = next(&files, link.NewFromFD); err != nil {
			return nil, fmt.Errorf("receive link: %w", err)
		}
	}
	return s, nil
}

// next takes the first of files, and gives open a copy of its descriptor to own.
func next[T any](files *[]*os.File, open func(fd int) (T, error)) (none T, _ error) {
	if len(*files) == 0 {
		return none, errors.New("its descriptor was lost; raise the limit on open files")
	}
	fd, err := unix.FcntlInt((*files)[0].Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return none, err
	}
	*files = (*files)[1:]
	return open(fd)
}
