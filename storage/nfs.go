package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// nfsOptions is an option list, sorted by who acts on each.
type nfsOptions struct {
	versions   []string // to try in turn
	addr, port string
	notTCP     bool
	limits     []string
	attributes int
	kernel     []string
}

func parseNFSOptions(list string) nfsOptions {
	var o nfsOptions
	var version, minor string
	for option := range strings.SplitSeq(list, ",") {
		option = strings.TrimSpace(option)
		switch key, value, _ := strings.Cut(option, "="); key {
		case "vers", "nfsvers":
			version = value
		case "minorversion":
			minor = value
		case "addr":
			o.addr = strings.Trim(value, "[]")
		case "ro", "nosuid", "noexec":
			o.limits = append(o.limits, key)
		case "noatime":
			o.attributes |= unix.MOUNT_ATTR_NOATIME
		case "nodiratime":
			o.attributes |= unix.MOUNT_ATTR_NODIRATIME
		case "", "defaults", "rw", "suid", "exec", "nodev", "relatime", "_netdev":
			// All hold already.
		case "port":
			o.port = value
			o.kernel = append(o.kernel, option)
		case "proto", "udp", "rdma":
			o.notTCP = !strings.HasPrefix(value, "tcp")
			o.kernel = append(o.kernel, option)
		default:
			o.kernel = append(o.kernel, option)
		}
	}
	switch {
	case minor != "" && (version == "" || version == "4"):
		o.versions = []string{"4." + minor}
	case version == "":
		o.versions = []string{"4.2", "4.1", "4.0", "3"}
	case version == "4":
		o.versions = []string{"4.2", "4.1", "4.0"}
	default:
		o.versions = []string{version}
	}
	return o
}

const dialTimeout = 5 * time.Second

// reach returns an address at which the server answers. The kernel resolves no
// names, and would try a dead server for minutes.
func (o nfsOptions) reach(ctx context.Context, server string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	server = cmp.Or(o.addr, server)
	if o.notTCP {
		addrs, err := net.DefaultResolver.LookupHost(ctx, server)
		if err != nil {
			return "", fmt.Errorf("%w; check the NFS server's name", err)
		}
		return addrs[0], nil
	}
	ports := []string{o.port}
	if o.port == "" || o.port == "0" {
		ports = []string{"2049"}
		if slices.Contains(o.versions, "3") {
			ports = append(ports, "111") // rpcbind knows where else it listens.
		}
	}
	var first error
	for _, port := range ports {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(server, port))
		if err == nil {
			defer conn.Close()
			addr, _, err := net.SplitHostPort(conn.RemoteAddr().String())
			return addr, err
		}
		first = cmp.Or(first, err)
	}
	return "", fmt.Errorf("the NFS server %s does not answer: %w; check that it is up, and that this host can reach it", server, first)
}

// errUnprivileged reports that this process may not mount NFS.
var errUnprivileged = errors.New("only root can mount NFS")

// configure returns a file system context that lacks only the server and the version.
func (o nfsOptions) configure() (*os.File, error) {
	fd, err := unix.Fsopen("nfs", unix.FSOPEN_CLOEXEC)
	switch {
	case errors.Is(err, unix.EPERM):
		return nil, errUnprivileged
	case errors.Is(err, unix.ENODEV):
		return nil, errors.New("this kernel has no NFS client; install its nfs module")
	case err != nil:
		return nil, os.NewSyscallError("fsopen", err)
	}
	fsContext := os.NewFile(uintptr(fd), "nfs")
	for _, option := range o.kernel {
		if key, value, hasValue := strings.Cut(option, "="); hasValue {
			err = unix.FsconfigSetString(fd, key, value)
		} else {
			err = unix.FsconfigSetFlag(fd, key)
		}
		if err != nil {
			defer fsContext.Close()
			return nil, fmt.Errorf("NFS option %q: %w; nfs(5) lists them", option, withMessage(fd, err))
		}
	}
	return fsContext, nil
}

// withMessage adds what the kernel has logged to a file system context.
func withMessage(fd int, err error) error {
	message := make([]byte, 512)
	if n, _ := unix.Read(fd, message); n > len("e ") {
		return fmt.Errorf("%w (%s)", err, strings.TrimSpace(string(message[len("e "):n])))
	}
	return err
}

func (o nfsOptions) mount(source, addr, version string) (*os.File, error) {
	fsContext, err := o.configure()
	if err != nil {
		return nil, err
	}
	defer fsContext.Close()
	fd := int(fsContext.Fd())
	for _, setting := range [][2]string{{"source", source}, {"addr", addr}, {"vers", version}} {
		if err := unix.FsconfigSetString(fd, setting[0], setting[1]); err != nil {
			return nil, withMessage(fd, err)
		}
	}
	if err := unix.FsconfigCreate(fd); err != nil {
		return nil, withMessage(fd, err)
	}
	mount, err := unix.Fsmount(fd, unix.FSMOUNT_CLOEXEC, o.attributes)
	if err != nil {
		return nil, withMessage(fd, err)
	}
	return os.NewFile(uintptr(mount), source), nil
}

// negotiate takes the newest version that works. Of the failures it reports the
// first that is about more than the version.
func (o nfsOptions) negotiate(source, addr string) (Source, error) {
	var cause, last error
	for _, version := range o.versions {
		// Version 3 names exports differently, so it is worth a try where 4 has failed.
		if cause != nil && version != "3" {
			continue
		}
		mount, err := o.mount(source, addr, version)
		if err == nil {
			return Source{Mount: mount, Limits: o.limits}, nil
		}
		last = fmt.Errorf("version %s: %w", version, err)
		if !errors.Is(err, unix.EPROTONOSUPPORT) {
			cause = cmp.Or(cause, last)
		}
	}
	return Source{}, cmp.Or(cause, last)
}

// prepare returns the server's address if we may mount, and else a mount of the host's.
func (o nfsOptions) prepare(ctx context.Context, s Spec) (addr, borrowed string, err error) {
	fsContext, err := o.configure()
	if errors.Is(err, errUnprivileged) {
		borrowed, err = borrow(ctx, s, cmp.Or(o.addr, s.Server))
		return "", borrowed, err
	} else if err != nil {
		return "", "", err
	}
	_ = fsContext.Close()
	addr, err = o.reach(ctx, s.Server)
	return addr, "", err
}

func checkNFS(ctx context.Context, s Spec) error {
	_, _, err := parseNFSOptions(s.Options).prepare(ctx, s)
	return err
}

func openNFS(ctx context.Context, s Spec) (Source, error) {
	o := parseNFSOptions(s.Options)
	addr, borrowed, err := o.prepare(ctx, s)
	if err != nil || borrowed != "" {
		return Source{Dir: borrowed, Limits: o.limits}, err
	}
	source, err := bounded(ctx, func() (Source, error) { return o.negotiate(s.Location(), addr) })
	if err != nil {
		return source, fmt.Errorf("mount %s: %w; check that the server exports it to this host, "+
			"and for version 3 run rpc.statd or add the option nolock", s.Location(), err)
	}
	return source, nil
}
