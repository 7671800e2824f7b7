package keeper

import (
	"errors"
	"os"

	"yoq/internal/userns"
	"yoq/network"
	"yoq/runtime"
)

// recover takes up the containers of a keeper that was killed. It runs before
// any request is served.
func (s *services) recover() {
	live := liveContainers(s.dir)
	var held *os.File
	for _, c := range live {
		if held == nil {
			held = heldNamespace(c)
		}
	}
	defer closeFile(held)
	for id, c := range live {
		if err := s.recoverOne(id, c, held); err != nil && !errors.Is(err, runtime.ErrNotRunning) {
			s.log.Error("take up a running container", "container", id, "error", err)
		}
	}
	if s.clustered() {
		if _, err := s.up(held); err != nil {
			s.log.Error("bring up the cluster's network", "error", err)
		}
	}
}

// heldNamespace returns the rootless bridge's namespace, which each supervisor
// holds so that containers keep their links while there is no keeper.
func heldNamespace(c *runtime.Container) *os.File {
	if !userns.Rootless() {
		return nil
	}
	held, err := c.Held()
	if err != nil {
		return nil
	}
	if info, err := held.Stat(); err != nil || info.Mode()&os.ModeDevice != 0 { // /dev/null: nothing is held
		closeFile(held)
		return nil
	}
	return held
}

func (s *services) recoverOne(id string, c *runtime.Container, held *os.File) error {
	var bridge *os.File
	if endpoint, err := s.registry.Lookup(id); err == nil {
		host, err := s.up(held)
		if err != nil {
			return err
		}
		bridge = host.Namespace()
		if err := replug(host, c, endpoint); err != nil {
			return err
		}
	}
	if !runtime.Supervised(s.dir.Container(id)) {
		return nil
	}
	// In the background: a supervisor that has been stopped never answers.
	go func() {
		session, err := c.Attach()
		if err != nil {
			return
		}
		defer session.Close()
		if bridge != nil && userns.Rootless() {
			_ = session.Hold(bridge)
		}
		s.keepTerminal(id, session.TakeTerminal())
	}()
	return nil
}

// replug makes a container's link again, which is gone if every holder of the bridge's namespace was killed.
func replug(host *network.Host, c *runtime.Container, endpoint network.Endpoint) error {
	ns, err := c.Open("ns/net")
	if err != nil {
		return err
	}
	defer ns.Close()
	if err := network.Plug(host.Namespace(), ns, endpoint); err != nil {
		return err
	}
	return host.Guard(endpoint.Owner)
}
