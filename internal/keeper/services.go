package keeper

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"

	"yoq/bpf"
	"yoq/internal/rundir"
	"yoq/internal/userns"
	"yoq/network"
	"yoq/runtime"
)

// services is what the keeper holds for containers.
type services struct {
	dir      rundir.Dir
	registry *network.Registry
	log      *slog.Logger

	storage func() (*bpf.Storage, error) // waits for it to be loaded

	mu        sync.Mutex
	closed    bool
	host      *network.Host // nil until a container needs it
	terminals map[string]*os.File
}

func newServices(dir rundir.Dir, log *slog.Logger) (*services, error) {
	registry, err := network.OpenRegistry(dir.Network())
	s := &services{dir: dir, registry: registry, log: log, storage: sync.OnceValues(loadStorage), terminals: map[string]*os.File{}}
	go func() { _, _ = s.storage() }()
	return s, errors.Join(err, os.RemoveAll(dir.Stamps()))
}

func liveContainers(dir rundir.Dir) map[string]*runtime.Container {
	live := map[string]*runtime.Container{}
	ids, _ := dir.Containers()
	for _, id := range ids {
		if c, err := runtime.Load(dir.Container(id)); err == nil && c.Alive() {
			live[id] = c
		}
	}
	return live
}

// clustered reports whether other hosts may send packets through this one.
func (s *services) clustered() bool {
	overlay, _ := s.registry.Overlay()
	return overlay != nil
}

func (s *services) follow() error {
	host, err := s.up(nil)
	if err != nil {
		return err
	}
	return host.Follow()
}

func (s *services) up(namespace *os.File) (_ *network.Host, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errAbsent
	}
	if s.host != nil && s.host.Outdated() {
		if err := s.host.Remove(); err != nil {
			s.log.Error("remove the bridge of the old subnet", "error", err)
		}
		s.host = nil
	}
	if s.host == nil {
		cfg := network.Config{Registry: s.registry, Rootless: userns.Rootless(), Namespace: namespace, Log: s.log}
		if cfg.Rootless {
			cfg.Loader = systemLoader{}
		}
		s.host, err = network.Up(cfg)
	}
	return s.host, err
}

func (s *services) current() *network.Host {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.host
}

func (s *services) sync(id string) (*os.File, error) {
	host, err := s.up(nil)
	if err != nil {
		return nil, err
	}
	return host.Namespace(), host.Sync(id)
}

func (s *services) forget(id string) error {
	// As root, a killed keeper's names and ports live on in the kernel.
	if s.current() == nil && userns.Rootless() {
		return nil
	}
	host, err := s.up(nil)
	if err != nil {
		return nil //nolint:nilerr // A network that cannot come up serves nobody.
	}
	return host.Sync(id)
}

func (s *services) status() *network.Status {
	if host := s.current(); host != nil {
		return new(host.Status())
	}
	return nil
}

func (s *services) reload() error {
	if host := s.current(); host != nil {
		return host.Reload()
	}
	return nil
}

func (s *services) metrics() (network.Metrics, error) {
	if host := s.current(); host != nil {
		return host.Metrics()
	}
	return network.Metrics{}, nil
}

func (s *services) relayed(id string) (int, error) {
	if host := s.current(); host != nil {
		return host.Connections(id)
	}
	return 0, nil
}

func (s *services) keepTerminal(id string, master *os.File) {
	c, err := runtime.Load(s.dir.Container(id))
	if err != nil || master == nil {
		closeFile(master)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.terminals[id] = master
	go func() {
		_ = c.Wait(context.Background())
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.terminals[id] == master {
			delete(s.terminals, id)
		}
		closeFile(master)
	}()
}

func (s *services) terminal(id string) *os.File {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.terminals[id]
}

// close leaves the bridge only if someone still has an address on it. For a
// successor it also keeps their connections, until wait returns.
func (s *services) close(successor bool) (wait func(), err error) {
	s.mu.Lock()
	host := s.host
	s.closed = true
	s.mu.Unlock()
	wait = func() {}
	if host == nil {
		return wait, nil
	}
	needed := s.clustered()
	for id := range liveContainers(s.dir) {
		_, err := s.registry.Lookup(id)
		needed = needed || err == nil
	}
	switch {
	case !needed:
		return wait, host.Remove()
	case successor:
		return host.HandOver()
	}
	return wait, host.Close()
}
