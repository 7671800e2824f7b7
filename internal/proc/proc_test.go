package proc

import (
	"context"
	"errors"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOnlyTheSameLivingProcessIsAlive(t *testing.T) {
	cmd := exec.Command("sleep", "600")
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	id, err := Identify(cmd.Process.Pid)
	if err != nil || !id.Alive() {
		t.Fatalf("a running process: %+v, %v", id, err)
	}
	for name, other := range map[string]Identity{
		"an earlier process with its PID": {id.PID, id.Start - 1, id.Boot},
		"one from an earlier boot":        {id.PID, id.Start, "another"},
		"none":                            {},
	} {
		if _, err := other.Open(); !errors.Is(err, ErrDead) {
			t.Errorf("%s: %v", name, err)
		}
	}

	handle, err := id.Open()
	if err != nil {
		t.Fatal(err)
	}
	defer handle.Close()
	if err := errors.Join(handle.Signal(unix.SIGKILL), handle.Wait(t.Context())); err != nil {
		t.Fatal(err)
	}
	if stat, err := ReadStat(id.PID); err != nil || stat.State != 'Z' || id.Alive() {
		t.Errorf("a zombie: state %c, %v, alive %t", stat.State, err, id.Alive())
	}
}

func TestWaitEndsWithItsContext(t *testing.T) {
	self, err := Identify(unix.Getpid())
	if err != nil {
		t.Fatal(err)
	}
	handle, err := self.Open()
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := handle.Wait(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// A process can name itself to look like other fields.
func FuzzParseStat(f *testing.F) {
	f.Add("a) Z 1 (b")
	f.Fuzz(func(t *testing.T, name string) {
		stat, err := parseStat([]byte("7 (" + name + ") S 3 0 0 0 -1 0 0 0 0 0 1 2 0 0 20 0 4 0 99 0 5 0\n"))
		if err != nil || stat.Name != name || stat.State != 'S' || stat.Parent != 3 || stat.Threads != 4 || stat.Start != 99 {
			t.Errorf("%q: %+v, %v", name, stat, err)
		}
		_, _ = parseStat([]byte(name)) // It must not panic.
	})
}
