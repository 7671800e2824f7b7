package tunnel

import (
	"os"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"yoq/internal/netns"
	"yoq/internal/thread"
	"yoq/network/internal/dataplane"
)

// A root is a directory that stands for "/". wgctrl and wireguard-go can meet
// only in /var/run/wireguard, where an ordinary user may not write.
type root string

// do runs fn with r as its root directory.
func (r root) do(fn func() error) error {
	if r == "/" {
		return fn()
	}
	return thread.Spare(func() error {
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		if err := unix.Chroot(string(r)); err != nil {
			return &os.PathError{Op: "chroot", Path: string(r), Err: err}
		}
		return fn()
	})
}

// control is wgctrl, for either kind of link.
type control struct {
	client *wgctrl.Client
	root   root
}

func openControl(ns *os.File, r root) (*control, error) {
	c := &control{root: r}
	err := netns.Do(ns, func() (err error) {
		c.client, err = wgctrl.New()
		return err
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

// peers returns the public keys that the link has.
func (c *control) peers() (keys []string, err error) {
	err = c.root.do(func() error {
		device, err := c.client.Device(dataplane.Tunnel)
		if err != nil {
			return err
		}
		for _, p := range device.Peers {
			keys = append(keys, p.PublicKey.String())
		}
		return nil
	})
	return keys, err
}

func (c *control) configure(change wgtypes.Config) error {
	return c.root.do(func() error { return c.client.ConfigureDevice(dataplane.Tunnel, change) })
}
