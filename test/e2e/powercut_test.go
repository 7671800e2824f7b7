//go:build vm

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// A loss is what a power cut takes besides the files' unsynced content, as a flag of EXT4_IOC_SHUTDOWN.
type loss int

const (
	keepsNames loss = 1 // The journal has just been committed, so new files are there and empty.
	losesNames loss = 2

	ext4Shutdown = 0x8004587d
)

func eachLoss(t *testing.T, test func(*testing.T, *testhost.Host, loss)) {
	for name, lost := range map[string]loss{"content": keepsNames, "names": losesNames} {
		t.Run(name, func(t *testing.T) {
			onCluster(t, func(t *testing.T, h *testhost.Host) { test(t, h, lost) })
		})
	}
}

// withOwnDisk moves a machine's state directory to a disk that is written only when a program asks.
// The function that it returns cuts the power, and boots the machine again.
func withOwnDisk(t *testing.T, h *testhost.Host, m *testhost.Machine, lost loss) (cut func()) {
	check(t, os.WriteFile("/proc/sys/vm/dirty_writeback_centisecs", []byte("360000"), 0)) // With 0 the flusher wakes at once.
	disk := filepath.Join(t.TempDir(), "disk")
	h.Output(exec.Command("mkfs.ext4", "-q", disk, "256M"))
	boot := func() {
		// By default ext4 writes a file that is renamed over another, which not every file system does.
		h.Output(exec.Command("mount", "-o", "loop,noauto_da_alloc,commit=3600", disk, m.State()))
		m.PowerOn()
	}
	halt := func() {
		m.PowerOff()
		h.Eventually(func() error { return unix.Unmount(m.State(), 0) })
		// The last namespace lets go of the file system a moment after its processes.
		h.Eventually(func() error {
			if loops := h.Output(exec.Command("losetup", "--associated", disk)); loops != "" {
				return fmt.Errorf("still in use: %s", loops)
			}
			return nil
		})
	}
	m.PowerOff()
	boot()
	t.Cleanup(halt)
	check(t, os.Chmod(m.State(), 0o700))
	return func() {
		dir, err := os.Open(m.State())
		check(t, err)
		check(t, unix.IoctlSetPointerInt(int(dir.Fd()), ext4Shutdown, int(lost)))
		check(t, dir.Close())
		halt()
		boot()
	}
}

// The power fails after each change by itself, since syncing one would cover those before it.
func TestPowerCutOnAHost(t *testing.T) {
	eachLoss(t, func(t *testing.T, h *testhost.Host, lost loss) {
		m := h.AddMachine("machine", false)
		cut := withOwnDisk(t, h, m, lost)
		h.Setenv("BUSYBOX", testhost.Busybox)
		writeManifest(t, h, `
			[service.web]
			IMAGE
			command = ["sleep", "${SECONDS_ASLEEP:-1000}"]
			network = "none"
			stop_timeout = 0`)
		check(t, os.WriteFile(filepath.Join(h.Work, "Dockerfile"), []byte("FROM "+testhost.Busybox+"\nRUN mkdir /data; echo built >/data/note\n"), 0o644))
		const (
			build = "yoq build -q --network none -t built ."
			run   = "yoq run --no-net"
		)
		for _, step := range []struct{ change, ask, want string }{
			// Unless this is lost, the rest shows nothing.
			{"echo unsynced >$YOQ_HOME/control", "cat $YOQ_HOME/control 2>/dev/null || true", "^$"},
			{"echo hidden | yoq secret set password", "yoq secret get password", "hidden"},
			{"yoq secret rm password", "yoq secret list --json", `^\[\]`},
			{"yoq config set site --value first", "yoq config get site", "first"},
			{"yoq config rm site", "yoq config list --json", `^\[\]`},
			{"yoq token create ci --scope status:read", "yoq token list", "ci .*active"},
			{"yoq token revoke ci", "yoq token list", "ci .*revoked"},
			{"yoq policy deny web db", "yoq policy list", "deny"},
			{"yoq policy rm web db", "yoq policy list --json", `^\[\]`},
			{"yoq network config --subnet 172.30.0.0/16", "yoq network config", "172.30.0.0"},
			{"yoq s3 credentials >keys", "yoq s3 credentials | cmp - keys && echo same", "same"},
			{"yoq volume create --opt type=nfs --opt o=addr=192.0.2.1 --opt device=:/data share", "yoq volume ls", "nfs +share"},
			{"yoq pull -q $BUSYBOX", run + " --rm --pull never $BUSYBOX echo whole", "whole"},
			{build, run + " --rm --pull never built cat /data/note && " + build, "built"},
			// The volume is filled from the image, whose file the program then replaces.
			{run + " -d -v data:/data built sh -c 'echo mine | dd of=/data/note conv=fsync; echo synced; sleep 1000' >id && until yoq logs $(<id) | grep synced; do :; done",
				"yoq volume ls && " + run + " --rm -v data:/data built cat /data/note", "(?s)data.*mine"},
			{"yoq up -d", "yoq boot && yoq ps --no-trunc", "sleep 1000"},
			{"SECONDS_ASLEEP=2000 yoq up -d", "yoq boot && yoq ps --no-trunc", "sleep 2000"},
			{"yoq service scale app/web 2", "yoq boot >&2 && yoq ps -q | wc -l", "^2"},
			{"yoq down", "yoq boot && yoq ps -q", "^$"},
		} {
			h.Output(exec.Command("sync", "-f", m.State()))
			if result := m.Try(m.Command("bash", "-c", step.change)); result.Status != 0 {
				t.Fatalf("%s: %+v", step.change, result)
			}
			cut()
			if result := m.Try(m.Command("bash", "-c", step.ask)); result.Status != 0 || !regexp.MustCompile(step.want).MatchString(result.Stdout) {
				t.Errorf("after %q and a power cut, %q gave %+v; want %q", step.change, step.ask, result, step.want)
			}
		}
	})
}

// With one server, no other has a copy of what it loses.
func TestPowerCutOnACluster(t *testing.T) {
	eachLoss(t, func(t *testing.T, h *testhost.Host, lost loss) {
		h.Setenv("YOQ_JOIN_TOKEN", joinToken)
		h.Setenv("YOQ_API_TOKEN", clusterToken)
		r := &rig{Host: h, t: t}
		server := r.add("server1", false)
		r.servers, server.args = []*member{server}, []string{"init-server", "--role", "both", "--offline-after", "10m"}
		cut := withOwnDisk(t, h, server.Machine, lost)
		outage := func() {
			cut()
			server.start()
			r.awaitWell(1)
		}
		server.start()
		r.awaitWell(1)

		r.yoq("config", "set", "site", "--value", "acknowledged")
		outage()
		if got := r.yoq("config", "get", "site"); got != "acknowledged" {
			t.Errorf("the config is %q", got)
		}

		// No registry has this image, and the program writes its file only once.
		h.Yoq("pull", "-q", testhost.Busybox)
		h.Yoq("tag", testhost.Busybox, "shipped")
		writeManifest(t, h, `
			[service.web]
			image = "shipped"
			command = ["sh", "-c", "[ -s /data/id ] || dd if=/proc/sys/kernel/random/uuid of=/data/id conv=fsync; exec httpd -f -h /data"]
			volumes = ["data:/data"]
			ports = ["8080:80"]`)
		r.yoq("up")
		url := "http://" + server.Addr + ":8080/id"
		r.awaitAnswer(url, "", ".{36}")
		id, err := get(url, "")
		check(t, err)
		outage()
		r.awaitAnswer(url, "", id)
		if nodes := r.yoq("nodes", "--json"); len(decoded[[]struct{}](t, nodes)) != 1 {
			t.Errorf("it is not the node that it was: %s", nodes)
		}
	})
}
