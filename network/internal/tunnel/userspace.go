package tunnel

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/ipc"
	"golang.zx2c4.com/wireguard/tun"

	"yoq/internal/netns"
	"yoq/network/internal/dataplane"
)

// userspace has its tun device in the bridge's namespace, and its socket in ours.
type userspace struct {
	device *device.Device
	root   root
	server net.Listener
}

// elsewhere is a tun device whose MTU cannot be asked for in our namespace.
// wireguard-go pads packets up to it, so one that is too low does no harm.
type elsewhere struct{ tun.Device }

func (elsewhere) MTU() (int, error) { return 576, nil }

// openUserspace serves wgctrl, and wg(8), beneath r.
func openUserspace(ns *os.File, r root) (*userspace, error) {
	var link tun.Device
	err := netns.Do(ns, func() (err error) {
		link, err = openTun()
		return err
	})
	if err != nil {
		return nil, err
	}
	u := &userspace{
		device: device.NewDevice(elsewhere{link}, conn.NewDefaultBind(), device.NewLogger(device.LogLevelSilent, "")),
		root:   r,
	}
	if err := u.listen(); err != nil {
		u.device.Close()
		return nil, err
	}
	return u, nil
}

func openTun() (tun.Device, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w; load the wireguard module, or the tun module", err)
	}
	request, err := unix.NewIfreq(dataplane.Tunnel)
	if err == nil {
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err == nil {
		err = unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1)
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	link, _, err := tun.CreateUnmonitoredTUNFromFD(fd)
	return link, err
}

func (u *userspace) listen() error {
	if err := os.MkdirAll(string(u.root), 0o700); err != nil {
		return err
	}
	err := u.root.do(func() error {
		socket, err := ipc.UAPIOpen(dataplane.Tunnel)
		if err != nil {
			return err
		}
		defer socket.Close()
		u.server, err = net.FileListener(socket)
		return err
	})
	if err != nil {
		return err
	}
	go func() {
		for {
			client, err := u.server.Accept()
			if err != nil {
				return
			}
			go u.device.IpcHandle(client)
		}
	}()
	return nil
}

func (u *userspace) close() error {
	defer u.device.Close()
	return errors.Join(os.Remove(filepath.Join(string(u.root), u.server.Addr().String())), u.server.Close())
}
