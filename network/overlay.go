package network

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"

	"yoq/network/internal/dataplane"
	"yoq/network/internal/tunnel"
)

// Overlay is a host's WireGuard link to the others of its cluster. [Settings.Cluster] is routed through it.
type Overlay struct {
	// Addr is the host's own, in the range that all hosts have theirs in.
	Addr netip.Prefix `json:"address"`
	Port uint16       `json:"port"`
	// PrivateKey, like a public one, is in base64.
	PrivateKey string `json:"private_key"`
	// Peers are by their public keys.
	Peers map[string]Peer `json:"peers"`
}

// Peer is sent what is for its Routes, and may send only from them.
type Peer struct {
	Endpoint netip.AddrPort `json:"endpoint"`
	Routes   []netip.Prefix `json:"routes"`
}

type overlayFile struct {
	Version int `json:"version"`
	Overlay
}

const overlayVersion = 1

func (r *Registry) overlayPath() string { return filepath.Join(r.dir, "overlay") }

// SetOverlay records the link, or with nil that there is none. [Host.Follow] acts on it.
func (r *Registry) SetOverlay(o *Overlay) error {
	lock, err := r.lock()
	if err != nil {
		return err
	}
	defer unlock(lock)
	if o == nil {
		return errors.Join(removeIfPresent(r.overlayPath()), os.RemoveAll(r.remoteDir()))
	}
	return writeJSON(r, r.overlayPath(), overlayFile{overlayVersion, *o})
}

// Overlay returns nil if there is none.
func (r *Registry) Overlay() (*Overlay, error) {
	data, err := os.ReadFile(r.overlayPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var file overlayFile
	if err = json.Unmarshal(data, &file); file.Version != overlayVersion {
		err = fmt.Errorf("%s has format %d, not %d; restart the node's agent", r.overlayPath(), file.Version, overlayVersion)
	}
	return &file.Overlay, err
}

// Follow acts on the registry's changes to the overlay, and to other hosts' endpoints.
func (h *Host) Follow() error {
	return h.onDuty(func() error { return errors.Join(h.followOverlay(), h.followRemote()) })
}

func (h *Host) followOverlay() error {
	o, err := h.registry.Overlay()
	settings, settingsErr := h.registry.Settings()
	if err := errors.Join(err, settingsErr); err != nil {
		return err
	} else if o == nil || !h.settings.Cluster.IsValid() {
		return errors.Join(h.closeTunnel(), deleteLink(h.links, dataplane.Tunnel))
	}
	if h.tunnel == nil {
		place := tunnel.Place{Namespace: h.ns, Links: h.links, Private: h.rootless, Dir: filepath.Join(h.registry.dir, "wireguard")}
		if h.tunnel, err = tunnel.Open(place); err != nil {
			return err
		}
	}
	config := tunnel.Config{Addr: o.Addr, Containers: h.settings.Cluster, MTU: settings.MTU, Port: o.Port, PrivateKey: o.PrivateKey, Peers: map[string]tunnel.Peer{}}
	for key, p := range o.Peers {
		config.Peers[key] = tunnel.Peer(p)
	}
	return h.tunnel.Apply(config)
}

func (h *Host) closeTunnel() error {
	if h.tunnel == nil {
		return nil
	}
	err := h.tunnel.Close()
	h.tunnel = nil
	return err
}
