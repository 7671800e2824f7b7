package network

import (
	"errors"
	"time"

	"yoq/network/internal/hostnet"
	"yoq/network/internal/topology"
)

const tidyInterval = 20 * time.Second

// keepUp does what no command asks for, until duty ends.
func (h *Host) keepUp(hostChanged <-chan struct{}) {
	tick := time.NewTicker(tidyInterval)
	defer tick.Stop()
	for {
		work := h.tidy
		select {
		case <-tick.C:
		case <-hostChanged:
			work = h.followHost
		case <-h.duty.Done():
			return
		}
		if err := h.onDuty(work); err != nil && !errors.Is(err, errClosed) {
			h.log.Error("keep the network up", "error", err)
		}
	}
}

func (h *Host) tidy() error {
	err := errors.Join(h.mend(), h.reap(lingering), h.steer())
	if h.programs != nil {
		_, sweepErr := h.programs.Sweep()
		err = errors.Join(err, sweepErr)
	}
	return err
}

// followHost acts on a change of the host's addresses or default route.
func (h *Host) followHost() error {
	view, err := hostnet.Look()
	if err != nil || view.Equal(h.view) {
		return err
	}
	h.view = view
	h.steering.refused = nil
	update := h.edit(func(t *topology.Topology) topology.Update { return t.SetHost(view.Destinations()) })
	return errors.Join(h.apply(update), h.firewall.SetHost(h.firewallHost()), h.steer())
}
