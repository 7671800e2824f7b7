package network

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
)

// Service is a name that endpoints share, and its virtual address.
type Service struct {
	Name string `json:"name"`
	// Network, if set, is where Name has this meaning. The endpoint must be on it.
	Network string `json:"network,omitempty"`
	// Addr is filled in by the registry. A name keeps it until the registry
	// goes, even with no endpoint, unless the range runs short. It is derived
	// from the name, so as a rule it is the same afterwards too.
	Addr netip.Addr `json:"address"`
}

// key names s's link. A scoped name with its network would not fit in a file's.
func (s Service) key() string {
	if s.Network == "" {
		return s.Name
	}
	return fmt.Sprintf("@%x", sha256.Sum256([]byte(s.Name+"@"+s.Network)))
}

// maxProbes is how far a new service looks for an address that was never used.
const maxProbes = 32

func (r *Registry) servicesDir() string { return filepath.Join(r.dir, "services") }

// An allotment gives services their addresses, with the registry locked. A
// name has one if its link leads to an address whose link names it back.
type allotment struct {
	*Registry
	within netip.Prefix
	// taken has what this endpoint was given, and once surveyed, what others have.
	taken    map[netip.Addr]bool
	surveyed bool
}

func (a *allotment) nameLink(name string) string {
	return filepath.Join(a.servicesDir(), "names", name)
}

func (a *allotment) addrLink(addr netip.Addr) string {
	return filepath.Join(a.servicesDir(), "addresses", addr.String())
}

// allot returns services in lower case, each once, with their addresses.
func (r *Registry) allot(services []Service, within netip.Prefix) ([]Service, error) {
	if len(services) == 0 {
		return nil, nil
	}
	for _, sub := range []string{"names", "addresses"} {
		if err := os.MkdirAll(filepath.Join(r.servicesDir(), sub), 0o700); err != nil {
			return nil, err
		}
	}
	a := allotment{Registry: r, within: within, taken: map[netip.Addr]bool{}}
	var allotted []Service
	seen := map[string]bool{}
	for _, s := range services {
		s.Name = strings.ToLower(s.Name)
		key := s.key()
		if seen[key] {
			continue
		}
		addr, err := a.addrOf(key)
		if err != nil {
			return nil, err
		}
		seen[key], a.taken[addr] = true, true
		s.Addr = addr
		allotted = append(allotted, s)
	}
	return allotted, nil
}

func (a *allotment) addrOf(name string) (netip.Addr, error) {
	text, _ := os.Readlink(a.nameLink(name))
	if addr, err := netip.ParseAddr(text); err == nil {
		if holder, _ := os.Readlink(a.addrLink(addr)); holder == name {
			return addr, nil
		}
	}
	addr, err := a.findFree(name)
	if err != nil {
		return addr, err
	}
	if holder, err := os.Readlink(a.addrLink(addr)); err == nil {
		if text, _ := os.Readlink(a.nameLink(holder)); text == addr.String() {
			_ = os.Remove(a.nameLink(holder)) // If it stays, it is only a dead link.
		}
	}
	return addr, errors.Join(relink(addr.String(), a.nameLink(name)), relink(name, a.addrLink(addr)))
}

func relink(target, link string) error {
	if err := removeIfPresent(link); err != nil {
		return err
	}
	return os.Symlink(target, link)
}

func (a *allotment) findFree(name string) (netip.Addr, error) {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(name))
	sum := hash.Sum32()
	first := nextAddr(a.within, addrIn(a.within, sum^sum>>16))

	addr := first
	for range maxProbes {
		if _, err := os.Lstat(a.addrLink(addr)); errors.Is(err, fs.ErrNotExist) {
			return addr, nil
		}
		addr = nextAddr(a.within, addr)
	}
	if err := a.survey(); err != nil {
		return netip.Addr{}, err
	}
	for addr = first; a.taken[addr]; {
		if addr = nextAddr(a.within, addr); addr == first {
			return netip.Addr{}, fmt.Errorf("every service address in %s is taken; stop some containers, or set a larger range", a.within)
		}
	}
	return addr, nil
}

func (a *allotment) survey() error {
	if a.surveyed {
		return nil
	}
	a.surveyed = true
	records, err := a.records()
	remote, remoteErr := a.remoteRecords()
	for _, rec := range append(records, remote...) {
		for _, s := range rec.Services {
			a.taken[s.Addr] = true
		}
	}
	return errors.Join(err, remoteErr)
}
