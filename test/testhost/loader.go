package testhost

import (
	"bufio"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// StartLoader has root run `yoq setup --foreground`, as a host with
// [Config.Loader] has already. The leak checks pass over that process.
func (h *Host) StartLoader() (stop func()) {
	h.t.Helper()
	cmd := h.Command("yoq", "setup", "--foreground")
	cmd.SysProcAttr.Credential, cmd.Env, cmd.Stderr = nil, []string{}, os.Stderr
	out, err := cmd.StdoutPipe()
	must(h.t, err)
	must(h.t, cmd.Start())
	h.ownPIDs = append(h.ownPIDs, cmd.Process.Pid)
	if !bufio.NewScanner(out).Scan() { // It prints a line once it listens.
		h.t.Fatalf("the loader did not start: %v", cmd.Wait())
	}
	return sync.OnceFunc(func() {
		_ = cmd.Process.Signal(unix.SIGTERM) // It may have been stopped.
		must(h.t, cmd.Wait())
		h.ownPIDs = slices.DeleteFunc(h.ownPIDs, func(pid int) bool { return pid == cmd.Process.Pid })
	})
}
