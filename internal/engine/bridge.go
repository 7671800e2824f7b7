package engine

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync/atomic"

	"yoq/internal/netns"
	"yoq/internal/userns"
)

// A Bridge dials containers. An ordinary user can do that only from the bridge's
// network namespace, which a new keeper may have made afresh.
type Bridge struct {
	engine *Engine
	// The namespace is never closed, as a dial may be using it; its finalizer does that.
	namespace atomic.Pointer[os.File]
	doubted   atomic.Bool
	known     map[string]bool
}

// Bridge returns a dialer that is ready after its first [Bridge.Follow].
func (e *Engine) Bridge() *Bridge { return &Bridge{engine: e} }

// Follow takes all the containers that may be dialled. Calls must not overlap.
func (b *Bridge) Follow(containers []Container) error {
	if !userns.Rootless() {
		return nil
	}
	doubted := b.doubted.Swap(false)
	runs := map[string]bool{}
	var ask string // a container that may be on another bridge than the one that we have
	for _, c := range containers {
		if !c.Addr.IsValid() {
			continue
		}
		run := fmt.Sprint(c.ID, " ", c.PID)
		runs[run] = true
		if doubted || !b.known[run] {
			ask = c.ID
		}
	}
	if ask != "" {
		namespace, err := b.engine.keeper.Sync(ask)
		if err != nil {
			b.doubted.Store(true)
			return fmt.Errorf("reach the bridge: %w", err)
		}
		b.namespace.Store(namespace)
	} else if len(runs) == 0 {
		b.namespace.Store(nil)
	}
	b.known = runs
	return nil
}

// Dial is safe for concurrent use.
func (b *Bridge) Dial(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
	dialer := new(net.Dialer)
	if namespace := b.namespace.Load(); namespace != nil {
		dialer = netns.Dialer(namespace)
	} else if userns.Rootless() { // In ours, the address would be someone else's.
		return nil, fmt.Errorf("dial %s: the bridge is not up", addr)
	}
	conn, err := dialer.DialContext(ctx, "tcp4", addr.String())
	if err != nil {
		b.doubted.Store(true)
	}
	return conn, err
}
