package loader

import (
	"context"
	"errors"
	"fmt"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

// A manager is a connection to the system's systemd.
type manager struct{ *systemd.Conn }

func dialManager(ctx context.Context) (manager, error) {
	conn, err := systemd.NewSystemConnectionContext(ctx)
	if err != nil {
		conn, err = systemd.NewSystemdConnectionContext(ctx) // There may be no bus daemon.
	}
	if err != nil {
		return manager{}, fmt.Errorf("reach systemd: %w", err)
	}
	return manager{conn}, nil
}

func (m manager) reload(ctx context.Context) error {
	if err := m.ReloadContext(ctx); err != nil {
		return fmt.Errorf("reload systemd's units: %w", err)
	}
	return nil
}

// stop takes the socket first, which would start the service again.
func (m manager) stop(ctx context.Context) error {
	for _, unit := range []string{socketUnit, serviceUnit} {
		err := await(ctx, "stop", unit, m.StopUnitContext)
		if refusal, _ := errors.AsType[dbus.Error](err); err != nil && refusal.Name != "org.freedesktop.systemd1.NoSuchUnit" {
			return err
		}
		_ = m.ResetFailedUnitContext(ctx, unit) // It need not be loaded.
	}
	return nil
}

// await queues a job for unit and waits for its end.
func await(ctx context.Context, verb, unit string, queue func(ctx context.Context, unit, mode string, done chan<- string) (int, error)) error {
	done := make(chan string, 1)
	if _, err := queue(ctx, unit, "replace", done); err != nil {
		return fmt.Errorf("%s %s: %w", verb, unit, err)
	}
	select {
	case <-ctx.Done():
		return fmt.Errorf("%s %s: %w", verb, unit, ctx.Err())
	case result := <-done:
		if result != "done" {
			return fmt.Errorf("%s %s: %s; `journalctl -u %[2]s` has the reason", verb, unit, result)
		}
		return nil
	}
}
