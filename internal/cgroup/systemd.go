package cgroup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"yoq/internal/userns"
)

// A scope has two cgroups, since one with controllers may hold no process.
const (
	containerLeaf  = "container"
	supervisorLeaf = "supervisor"
)

// systemdSocket returns the private socket of the manager that serves this
// user, or "" if there is none. It needs no bus daemon.
func systemdSocket() string {
	if unix.Access("/run/systemd/system", unix.F_OK) != nil {
		return ""
	}
	socket := "/run/systemd/private"
	if userns.Rootless() {
		socket = fmt.Sprintf("/run/user/%d/systemd/private", userns.UID())
	}
	if unix.Access(socket, unix.W_OK) != nil {
		return ""
	}
	return socket
}

func dialSystemd(ctx context.Context, socket string) (*systemd.Conn, error) {
	return systemd.NewConnection(func() (*dbus.Conn, error) {
		conn, err := dbus.Dial("unix:path="+socket, dbus.WithContext(ctx))
		if err != nil {
			return nil, err
		}
		// systemd sees our uid as it is outside the user namespace.
		if err := conn.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(userns.UID()))}); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
		return conn, nil
	})
}

// startScope has systemd delegate a scope, which ends with the supervisor. It
// also takes the container out of the terminal's or login session's unit.
func startScope(ctx context.Context, socket, name string, supervisor int) (Group, error) {
	conn, err := dialSystemd(ctx, socket)
	if err != nil {
		return Group{}, fmt.Errorf("reach systemd at %s: %w", socket, err)
	}
	defer conn.Close()

	// The scope of the container's last run may not be gone yet.
	unit := fmt.Sprintf("%s-%d.scope", name, supervisor)
	done := make(chan string, 1)
	_, err = conn.StartTransientUnitContext(ctx, unit, "fail", []systemd.Property{
		systemd.PropPids(uint32(supervisor)),
		{Name: "Delegate", Value: dbus.MakeVariant(true)},
		{Name: "TasksMax", Value: dbus.MakeVariant(^uint64(0))},
		{Name: "CollectMode", Value: dbus.MakeVariant("inactive-or-failed")},
	}, done)
	if err != nil {
		return Group{}, fmt.Errorf("start %s: %w", unit, err)
	}
	select {
	case <-ctx.Done():
		return Group{}, fmt.Errorf("start %s: %w", unit, ctx.Err())
	case result := <-done:
		if result != "done" {
			return Group{}, fmt.Errorf("start %s: %s; systemd's journal has the reason", unit, result)
		}
	}

	moved, err := membershipOf(strconv.Itoa(supervisor))
	if err != nil {
		return Group{}, err
	}
	scope := moved.unified
	if filepath.Base(scope) != unit {
		return Group{}, fmt.Errorf("start %s: systemd left the supervisor in %s", unit, scope)
	}
	leaf := filepath.Join(scope, supervisorLeaf)
	if err := os.Mkdir(leaf, 0o755); err != nil {
		return Group{}, err
	}
	if err := write(leaf, "cgroup.procs", strconv.Itoa(supervisor)); err != nil {
		return Group{}, err
	}
	enableLimiters(scope)
	return Group{Unified: filepath.Join(scope, containerLeaf), Scope: unit}, nil
}

// Detach moves this process into a scope of its own where systemd rules, so
// that it outlives the terminal or unit that started it.
func Detach(ctx context.Context, name string) error {
	socket := systemdSocket()
	if socket == "" || !Unified() {
		return nil
	}
	_, err := startScope(ctx, socket, name, os.Getpid())
	return err
}

// Admit lets a supervisor clone into the group. That takes write access to an
// ancestor of both cgroups, which a user's login session does not give.
func (g Group) Admit(ctx context.Context, supervisor int) error {
	if g.Scope == "" {
		return nil
	}
	conn, err := dialSystemd(ctx, systemdSocket())
	if err != nil {
		return fmt.Errorf("reach systemd: %w", err)
	}
	defer conn.Close()
	if err := conn.AttachProcessesToUnit(ctx, g.Scope, "/"+supervisorLeaf, []uint32{uint32(supervisor)}); err != nil {
		return fmt.Errorf("join %s: %w", g.Scope, err)
	}
	return nil
}
