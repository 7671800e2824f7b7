package network

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/crash"
	"yoq/network/internal/topology"
)

// Registry records which container has which address, names, ports and rules.
// Any number of goroutines and processes may share its directory, and any may be
// killed at any point. Nothing is synced: the directory belongs on a tmpfs,
// to vanish at boot along with the containers.
//
//	addresses/10.42.0.2  an endpoint, renamed into place whole
//	owners/<owner>       a symlink to it, made first and removed last
//	services/            links between services' names and addresses
//	settings, kernel     the [Settings]; what a [Host] has left in the kernel
//	overlay, remote/     the [Overlay]; each other host's endpoints
//	lock                 held by writers; holds the address last given out
//
// An owner has an endpoint if its link leads to a file that names it back, so
// readers need no lock, and a writer that dies leaves at most a dead link.
type Registry struct {
	dir string
}

// Version 1 had only an owner, an address, names and ports, 2 added services
// and rules, 3 networks, readiness and port groups, and 4 walls. Whoever knows
// no more must refuse a record, rather than leave a part of it out.
const registryVersion = 4

// version is the oldest that is still written and can hold ep.
func (ep Endpoint) version() int {
	switch {
	case ep.Walled:
		return registryVersion
	case ep.Unready || ep.Hidden || ep.PortGroup != "" || len(ep.Networks) > 0:
		return 3
	}
	return 2
}

type record struct {
	Version int `json:"version"`
	Endpoint
	// Learned is what the domains that it is allowed have resolved to.
	Learned []topology.Learned `json:"learned,omitempty"`
	// Picked has those of its Ports whose host port was left to the Host.
	Picked []pick `json:"picked,omitempty"`
}

// OpenRegistry opens the registry in dir, creating it if need be.
func OpenRegistry(dir string) (*Registry, error) {
	for _, sub := range []string{"addresses", "owners"} {
		if err := os.MkdirAll(filepath.Join(dir, sub), 0o700); err != nil {
			return nil, fmt.Errorf("open network registry: %w", err)
		}
	}
	return &Registry{dir: dir}, nil
}

// Reserve records an endpoint for owner. An owner that has one keeps it, with
// the new names and ports.
func (r *Registry) Reserve(owner string, names []string, ports []Port) (Endpoint, error) {
	return r.Put(owner, func(ep *Endpoint) { ep.Names, ep.Ports = names, ports })
}

// Put is [Registry.Update], but first makes an endpoint if owner has none.
func (r *Registry) Put(owner string, change func(*Endpoint)) (Endpoint, error) {
	rec, err := r.edit(owner, true, func(rec *record) { change(&rec.Endpoint) })
	return rec.Endpoint, err
}

// Update changes owner's endpoint, all but its owner and its address, and
// returns the result. If there is none, the error is [fs.ErrNotExist].
func (r *Registry) Update(owner string, change func(*Endpoint)) (Endpoint, error) {
	rec, err := r.edit(owner, false, func(rec *record) { change(&rec.Endpoint) })
	return rec.Endpoint, err
}

func (r *Registry) edit(owner string, create bool, change func(*record)) (record, error) {
	lock, err := r.lock()
	if err != nil {
		return record{}, err
	}
	defer unlock(lock)

	old, err := r.read(owner)
	if err != nil && (!create || !errors.Is(err, fs.ErrNotExist)) {
		return record{}, err
	}
	rec := old
	change(&rec)
	settings, err := r.Settings()
	if err := cmp.Or(err, rec.validate()); err != nil {
		return record{}, err
	}
	// These are not the caller's to change.
	rec.Version, rec.Owner, rec.Addr = rec.version(), owner, old.Addr
	rec.Subnet, rec.MTU = netip.Prefix{}, settings.MTU
	if settings.Subnet != Subnet() {
		rec.Subnet = settings.Subnet
	}

	rec.Services, err = r.allot(rec.Services, settings.Services)
	if err == nil && !rec.Addr.IsValid() {
		rec.Addr, err = r.allocate(lock, settings.Subnet, owner)
	}
	if err == nil {
		crash.Point("network.reserve")
		err = writeJSON(r, r.addressPath(rec.Addr), rec)
	}
	if err != nil {
		return record{}, fmt.Errorf("reserve an address: %w", err)
	}
	return rec, nil
}

// Lookup returns owner's endpoint, or an error that is [fs.ErrNotExist].
func (r *Registry) Lookup(owner string) (Endpoint, error) {
	rec, err := r.read(owner)
	return rec.Endpoint, err
}

func (r *Registry) read(owner string) (record, error) {
	if owner == "" || owner[0] == '.' || strings.ContainsRune(owner, '/') {
		return record{}, fmt.Errorf("%q cannot own an endpoint: it must be a plain file name", owner)
	}
	path := r.ownerPath(owner)
	data, err := os.ReadFile(path)
	if err != nil {
		return record{}, err
	}
	var rec record
	if err := json.Unmarshal(data, &rec); err != nil {
		return record{}, fmt.Errorf("%s is damaged: %w; stop its container and delete the file it links to", path, err)
	}
	if rec.Version < 1 || rec.Version > registryVersion {
		return record{}, fmt.Errorf("%s has format %d, not %d: use the version of yoq that started its container",
			path, rec.Version, registryVersion)
	}
	if rec.Owner != owner {
		return record{}, &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
	}
	return rec, nil
}

// released reports whether owner is known to have addr no longer.
func (r *Registry) released(owner string, addr netip.Addr) bool {
	ep, err := r.Lookup(owner)
	return errors.Is(err, fs.ErrNotExist) || err == nil && ep.Addr != addr
}

// records returns those that can be read, and the trouble with the rest.
func (r *Registry) records() (all []record, errs error) {
	owners, errs := r.Owners()
	for _, owner := range owners {
		if rec, err := r.read(owner); err == nil {
			all = append(all, rec)
		} else if !errors.Is(err, fs.ErrNotExist) {
			errs = errors.Join(errs, err)
		}
	}
	return all, errs
}

// Release forgets owner's endpoint, or what a killed Reserve or Release left
// of one. It is not an error if there is nothing to forget.
func (r *Registry) Release(owner string) error {
	lock, err := r.lock()
	if err != nil {
		return err
	}
	defer unlock(lock)

	ep, err := r.Lookup(owner)
	if err == nil {
		err = os.Remove(r.addressPath(ep.Addr))
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		crash.Point("network.release")
		err = removeIfPresent(r.ownerPath(owner))
	}
	if err != nil {
		return fmt.Errorf("release an address: %w", err)
	}
	return nil
}

// Owners lists every owner for which Release has something to do, including
// those whose Reserve did not finish.
func (r *Registry) Owners() ([]string, error) {
	entries, err := os.ReadDir(filepath.Join(r.dir, "owners"))
	if err != nil {
		return nil, fmt.Errorf("list endpoints: %w", err)
	}
	owners := make([]string, len(entries))
	for i, entry := range entries {
		owners[i] = entry.Name()
	}
	return owners, nil
}

// allocate links owner to the first free address after the last one given
// out. Going round the subnet takes one probe as a rule, and leaves a freed
// address alone while the kernel is still tearing down its veth.
func (r *Registry) allocate(lock *os.File, subnet netip.Prefix, owner string) (netip.Addr, error) {
	var last [4]byte
	_, _ = lock.ReadAt(last[:], 0) // Only a hint, and absent at first.
	first := nextAddr(subnet, netip.AddrFrom4(last))

	addr := first
	for {
		_, err := os.Lstat(r.addressPath(addr))
		if errors.Is(err, fs.ErrNotExist) {
			break
		}
		if err != nil {
			return netip.Addr{}, err
		}
		if addr = nextAddr(subnet, addr); addr == first {
			return netip.Addr{}, fmt.Errorf("every address in %s is taken; remove some containers", subnet)
		}
	}
	if _, err := lock.WriteAt(addr.AsSlice(), 0); err != nil {
		return netip.Addr{}, err
	}
	if err := removeIfPresent(r.ownerPath(owner)); err != nil {
		return netip.Addr{}, err
	}
	return addr, os.Symlink("../addresses/"+addr.String(), r.ownerPath(owner))
}

// writeJSON needs the lock. All writers share one temporary file, so killed
// ones cannot pile them up.
func writeJSON[T record | []record | settingsFile | overlayFile | kernelState](r *Registry, path string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	draft := filepath.Join(r.dir, "draft")
	if err := os.WriteFile(draft, data, 0o600); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

// lock opens the lock file afresh, so that it excludes goroutines as well as
// processes.
func (r *Registry) lock() (*os.File, error) {
	f, err := os.OpenFile(filepath.Join(r.dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("lock network registry: %w", err)
	}
	for {
		switch err := unix.Flock(int(f.Fd()), unix.LOCK_EX); err {
		case nil:
			return f, nil
		case unix.EINTR:
		default:
			_ = f.Close()
			return nil, fmt.Errorf("lock network registry: %w", err)
		}
	}
}

// unlock does not leave it to Close: a child between fork and exec shares
// the descriptor, and would keep the lock.
func unlock(f *os.File) {
	_ = unix.Flock(int(f.Fd()), unix.LOCK_UN)
	_ = f.Close()
}

func (r *Registry) ownerPath(owner string) string {
	return filepath.Join(r.dir, "owners", owner)
}

func (r *Registry) addressPath(addr netip.Addr) string {
	return filepath.Join(r.dir, "addresses", addr.String())
}

func removeIfPresent(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
