package uplink

import (
	"context"

	"yoq/network/internal/hostnet"
)

// awaitDefaultRoute returns once the host has a default route, without which
// pasta refuses to start. If there is none yet, it calls waiting first.
func awaitDefaultRoute(ctx context.Context, waiting func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed, err := hostnet.Watch(ctx)
	if err != nil {
		return err
	}
	for {
		if _, found := hostnet.DefaultRoute(); found {
			return ctx.Err()
		}
		waiting()
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
