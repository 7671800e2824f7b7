package loader

import (
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"yoq/bpf"
)

// storageMap is the name under which [bpf.Storage.Counts] travels.
const storageMap = "counts"

// A set is the objects that answer one request.
type set struct {
	programs map[string]*ebpf.Program
	maps     map[string]*ebpf.Map
	link     link.Link
}

// load makes the set for a request whose maps to resume have been checked.
func load(uid uint32, r request) (*set, error) {
	if r.kind == kindStorage {
		storage, err := bpf.LoadStorage(uid)
		if err != nil {
			return nil, err
		}
		return &set{maps: map[string]*ebpf.Map{storageMap: storage.Counts}, link: storage.Link}, nil
	}
	collection, err := bpf.LoadNetwork(bpf.NetworkConfig{Subnet: r.subnet, Confined: true, Resume: r.resume})
	if err != nil {
		return nil, err
	}
	// Data sections hold the constants that confine the programs.
	for name, m := range collection.Maps {
		if strings.HasPrefix(name, ".") {
			_ = m.Close()
			delete(collection.Maps, name)
		}
	}
	return &set{programs: collection.Programs, maps: collection.Maps}, nil
}

// pack returns descriptors that remain s's.
func (s *set) pack() (resp response, fds []int) {
	for name, p := range s.programs {
		resp.Programs = append(resp.Programs, name)
		fds = append(fds, p.FD())
	}
	for name, m := range s.maps {
		resp.Maps = append(resp.Maps, name)
		fds = append(fds, m.FD())
	}
	if l, ok := s.link.(interface{ FD() int }); ok {
		resp.Link = true
		fds = append(fds, l.FD())
	}
	return resp, fds
}

func (s *set) close() {
	(&ebpf.Collection{Programs: s.programs, Maps: s.maps}).Close()
	if s.link != nil {
		_ = s.link.Close()
	}
}
