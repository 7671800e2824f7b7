package testhost

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A Process is one that runs on the host, or in one of its containers.
type Process struct {
	PID       int
	Command   string // the arguments, joined by spaces
	Contained bool   // it is in a PID namespace of its own
}

// Processes lists what is alive, apart from the harness and its registries.
func (h *Host) Processes() []Process {
	h.t.Helper()
	entries, err := os.ReadDir("/proc")
	must(h.t, err)
	ours, err := os.Readlink("/proc/self/ns/pid")
	must(h.t, err)

	var processes []Process
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || slices.Contains(h.ownPIDs, pid) {
			continue
		}
		dir := filepath.Join("/proc", entry.Name())
		cmdline, _ := os.ReadFile(filepath.Join(dir, "cmdline"))
		namespace, err := os.Readlink(filepath.Join(dir, "ns/pid"))
		if err != nil || len(cmdline) == 0 { // It has exited.
			continue
		}
		command := strings.TrimSpace(strings.ReplaceAll(string(cmdline), "\x00", " "))
		processes = append(processes, Process{pid, command, namespace != ours})
	}
	return processes
}

// Find returns the processes whose command starts with prefix, such as
// "yoq-keeper" or "yoq-supervisor " and a container's id.
func (h *Host) Find(prefix string) []Process {
	h.t.Helper()
	return slices.DeleteFunc(h.Processes(), func(p Process) bool { return !strings.HasPrefix(p.Command, prefix) })
}

// Kill sends a signal to the processes that [Host.Find] returns, waits for
// them to end, and returns how many there were.
func (h *Host) Kill(signal unix.Signal, prefix string) int {
	h.t.Helper()
	victims := h.Find(prefix)
	for _, victim := range victims {
		_ = unix.Kill(victim.PID, signal) // It may have just exited.
	}
	h.Eventually(func() error {
		for _, p := range h.Find(prefix) {
			if slices.Contains(victims, p) {
				return fmt.Errorf("%q outlived %s", p.Command, unix.SignalName(signal))
			}
		}
		return nil
	})
	return len(victims)
}

// StopKeeper ends the keeper, if one runs, as being idle would.
func (h *Host) StopKeeper() {
	h.t.Helper()
	h.Kill(unix.SIGTERM, keeperCommand)
}

const keeperCommand = "yoq-keeper"
