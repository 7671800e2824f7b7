package keeper

import (
	"fmt"
	"runtime/debug"

	"github.com/cilium/ebpf"

	"yoq/bpf"
	"yoq/internal/loader"
	"yoq/internal/userns"
)

// systemLoader is the one that `yoq setup` installs.
type systemLoader struct{}

func (systemLoader) LoadNetwork(cfg bpf.NetworkConfig) (*ebpf.Collection, error) {
	return loader.Network(cfg)
}

func loadStorage() (*bpf.Storage, error) {
	if userns.Rootless() {
		return loader.Storage()
	}
	defer debug.FreeOSMemory() // An idle keeper would keep the garbage for minutes.
	return bpf.LoadStorage(0)
}

func (s *services) blockIO() (map[string]bpf.BlockIO, error) {
	storage, err := s.storage()
	if err != nil {
		return nil, fmt.Errorf("block I/O is not being counted: %w", err)
	}
	counts := map[string]bpf.BlockIO{}
	for id, c := range liveContainers(s.dir) {
		if usage, err := storage.Usage(c.PID()); err == nil {
			counts[id] = usage
		} else if c.Alive() {
			return nil, err
		}
	}
	return counts, nil
}

func (s *services) occupancy() (all []bpf.Occupancy, err error) {
	if host := s.current(); host != nil {
		if all, err = host.Occupancy(); err != nil {
			return nil, err
		}
	}
	if storage, unloaded := s.storage(); unloaded == nil {
		var counts bpf.Occupancy
		counts, err = storage.Occupancy()
		all = append(all, counts)
	}
	return all, err
}
