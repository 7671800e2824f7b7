package uplink

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// awaitDefaultRoute returns once the host has a default route, without which
// pasta refuses to start. If there is none yet, it calls waiting first.
func awaitDefaultRoute(ctx context.Context, waiting func()) error {
	events, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE)
	if err != nil {
		return fmt.Errorf("watch the host's routes: %w", err)
	}
	unsubscribe := sync.OnceFunc(events.Close)
	defer unsubscribe()
	defer context.AfterFunc(ctx, unsubscribe)()

	for !hasDefaultRoute() {
		waiting()
		if _, _, err := events.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("watch the host's routes: %w", err)
		}
	}
	return ctx.Err()
}

// hasDefaultRoute asks how a reserved address, which no specific route leads
// to, would be reached. That sends nothing, and sees through policy routing.
func hasDefaultRoute() bool {
	routes, err := netlink.RouteGet(net.IPv4(240, 0, 0, 1))
	return err == nil && len(routes) > 0
}
