package tunnel

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/ipc"
	"golang.zx2c4.com/wireguard/tun"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"yoq/internal/netns"
	"yoq/network/internal/dataplane"
)

// userspace has its tun device in the bridge's namespace, and its socket in ours.
type userspace struct {
	device *device.Device
	socket *os.File // for wgctrl and wg(8)
	server net.Listener
}

// elsewhere is a tun device whose MTU cannot be asked for in our namespace.
// wireguard-go pads packets up to it, so one that is too low does no harm.
type elsewhere struct{ tun.Device }

func (elsewhere) MTU() (int, error) { return 576, nil }

func openUserspace(ns *os.File) (*userspace, error) {
	var link tun.Device
	err := netns.Do(ns, func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("open /dev/net/tun: %w; load the wireguard module, or the tun module", err)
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
			return errors.Join(err, unix.Close(fd))
		}
		link, _, err = tun.CreateUnmonitoredTUNFromFD(fd)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &userspace{device: device.NewDevice(elsewhere{link}, conn.NewDefaultBind(), device.NewLogger(device.LogLevelSilent, ""))}, nil
}

func (u *userspace) listen() (err error) {
	if u.socket, err = ipc.UAPIOpen(dataplane.Tunnel); err != nil {
		return err
	}
	if u.server, err = net.FileListener(u.socket); err != nil {
		return err
	}
	u.server.(*net.UnixListener).SetUnlinkOnClose(true)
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

// configure says what wgctrl would, in WireGuard's cross-platform protocol.
func (u *userspace) configure(c wgtypes.Config) error {
	var text strings.Builder
	if c.PrivateKey != nil {
		fmt.Fprintf(&text, "private_key=%x\nlisten_port=%d\n", c.PrivateKey[:], *c.ListenPort)
	}
	for _, p := range c.Peers {
		if fmt.Fprintf(&text, "public_key=%x\n", p.PublicKey[:]); p.Remove {
			text.WriteString("remove=true\n")
			continue
		}
		if p.Endpoint != nil {
			fmt.Fprintf(&text, "endpoint=%s\n", p.Endpoint)
		}
		fmt.Fprintf(&text, "persistent_keepalive_interval=%.0f\nreplace_allowed_ips=true\n", p.PersistentKeepaliveInterval.Seconds())
		for _, route := range p.AllowedIPs {
			fmt.Fprintf(&text, "allowed_ip=%s\n", &route)
		}
	}
	return u.device.IpcSet(text.String())
}

func (u *userspace) close() {
	if u.server != nil {
		_ = u.server.Close()
	}
	if u.socket != nil {
		_ = u.socket.Close()
	}
	u.device.Close()
}
