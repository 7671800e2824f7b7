package testhost

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func TestHostHasItsUserAndAnOutside(t *testing.T) {
	Both(t, Config{}, func(t *testing.T, h *Host) {
		if got, want := h.Output(h.Command("id", "-u")), fmt.Sprint(h.UID()); got != want {
			t.Errorf("commands run as %s, want %s", got, want)
		}
		if got, want := h.Output(h.Command("curl", "-sS", WebName)), "hello, "+HostAddr; got != want {
			t.Errorf("the outside says %q, want %q", got, want)
		}
		if got, want := h.Output(h.OutsideCommand("curl", "-sS", WebAddr)), "hello, "+WebAddr; got != want {
			t.Errorf("the outside says %q to itself, want %q", got, want)
		}
	})
}

func TestOfflineHostHasNoRoute(t *testing.T) {
	Run(t, Config{Offline: true}, func(t *testing.T, h *Host) {
		if routes := h.Output(h.Command("ip", "route")); routes != "" {
			t.Errorf("routes:\n%s", routes)
		}
	})
}

// A leak check that found nothing would pass every other test.
func TestLeaksAreSeen(t *testing.T) {
	Run(t, Config{}, func(t *testing.T, h *Host) {
		cgroup := filepath.Join(h.cgroups[0], sessionCgroup, "stray")
		address := filepath.Join(h.Runtime, "network/addresses/10.42.0.2")
		h.Mkdir(cgroup)
		h.Mkdir(address)
		h.Mkdir(filepath.Join(h.Runtime, "containers", "stray"))
		h.Output(h.Command("ip", "link", "add", "stray", "type", "veth"))
		must(t, mount("stray", h.Work, "tmpfs", 0, ""))

		report := fmt.Sprint(h.leaks())
		for _, want := range []string{"mounts", "veths", "cgroups", "addresses", "runtime directories"} {
			if !strings.Contains(report, want+" left over") {
				t.Errorf("no %s in the report:\n%s", want, report)
			}
		}

		must(t, unix.Unmount(h.Work, 0))
		h.Output(h.Command("ip", "link", "delete", "stray"))
		must(t, os.Remove(cgroup))
		must(t, os.RemoveAll(h.Runtime))
	})
}

// The same goes for one that looked in other places than yoq uses.
func TestARunningContainerWouldBeALeak(t *testing.T) {
	Both(t, Config{Delegated: true}, func(t *testing.T, h *Host) {
		id := h.Yoq("run", "-d", Busybox, "sleep", "600")
		report := fmt.Sprint(h.leaks())
		for _, want := range []string{"veths", "cgroups", "addresses", "runtime directories", "container directories", "supervisors"} {
			if !strings.Contains(report, want+" left over") {
				t.Errorf("no %s in the report:\n%s", want, report)
			}
		}
		h.Yoq("rm", "-f", id)
	})
}

func TestKillFindsAnOrphan(t *testing.T) {
	Both(t, Config{}, func(t *testing.T, h *Host) {
		h.Output(h.Command("sh", "-c", "sleep 600 >/dev/null 2>&1 &"))
		h.Eventually(func() error {
			if n := h.Kill(unix.SIGKILL, "sleep 600"); n != 1 {
				return fmt.Errorf("killed %d processes, want 1", n)
			}
			return nil
		})
	})
}

func TestSmallDiskFillsAndGrows(t *testing.T) {
	Both(t, Config{}, func(t *testing.T, h *Host) {
		resize := h.SmallDisk(filepath.Join(h.Work, "disk"), 64<<10)
		write := []string{"if=/dev/zero", "of=disk/file", "bs=128k", "count=1"}
		if got := h.Try(h.Command("dd", write...)); !strings.Contains(got.Stderr, "No space left") {
			t.Errorf("128 KiB on a disk of 64: %+v", got)
		}
		resize(1 << 20)
		h.Output(h.Command("dd", write...))
	})
}

func TestTerminalResizesAndInterrupts(t *testing.T) {
	Both(t, Config{}, func(t *testing.T, h *Host) {
		term := h.StartInTerminal(h.Command("sh", "-c", "while stty size; do read line; done"), 24, 80)
		term.Expect("24 80")
		term.Resize(50, 132)
		term.Type("\n")
		term.Expect("50 132")
		term.Type("\x03")
		if got := term.Wait(); got.Status != 130 {
			t.Errorf("after Ctrl-C: %+v, want status 130", got)
		}
	})
}

func TestTokenRegistryChecksCredentials(t *testing.T) {
	Run(t, Config{}, func(t *testing.T, h *Host) {
		registry := h.StartTokenRegistry()
		h.Registry.Put("private/busybox", registry.Get("busybox"))
		inspect := []string{"inspect", "--raw", "--tls-verify=false", "docker://" + registry.Addr + "/private/busybox"}
		if got := h.Try(h.Command("skopeo", inspect...)); got.Status == 0 {
			t.Error("a private image can be read without credentials")
		}
		h.Output(h.Command("skopeo", append(inspect, "--creds", RegistryUser+":"+RegistryPassword)...))
	})
}

func TestOnlyOneModeHasALoader(t *testing.T) {
	AllModes(t, Config{Offline: true}, func(t *testing.T, h *Host) {
		if _, err := os.Stat("/run/yoq-loader.sock"); (err == nil) != strings.HasSuffix(t.Name(), "/loader") {
			t.Errorf("the loader's socket: %v", err)
		}
	})
}
