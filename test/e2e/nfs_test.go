//go:build vm

package e2e

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// serveNFS has the kernel export dir as "/" to this host, over NFS 4.1 alone.
// It fills the kernel's caches in advance, as rpc.mountd would on demand.
func serveNFS(t *testing.T, dir string) {
	control := t.TempDir()
	check(t, unix.Mount("nfsd", control, "nfsd", 0, ""))
	write := func(file, text string) {
		t.Helper()
		check(t, os.WriteFile(file, []byte(text+"\n"), 0))
	}
	const never, noSubtreeCheck, hasFSID = math.MaxInt32, 0x400, 0x2000
	write("/proc/net/rpc/auth.unix.ip/channel", fmt.Sprintf("nfsd 127.0.0.1 %d here", never))
	write("/proc/net/rpc/nfsd.export/channel", fmt.Sprintf("here %s %d %d 65534 65534 0", dir, never, noSubtreeCheck|hasFSID))
	write("/proc/net/rpc/nfsd.fh/channel", fmt.Sprintf(`here 1 \x00000000 %d %s`, never, dir))
	write(control+"/versions", "-3 +4 -4.2")
	write(control+"/portlist", "tcp 2049")
	write(control+"/threads", "2")
	t.Cleanup(func() {
		write(control+"/threads", "0")
		check(t, unix.Unmount(control, 0))
	})
}

func TestNFSVolume(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		export, mount := filepath.Join(h.Work, "export"), filepath.Join(h.Work, "mount")
		h.Mkdir(export + "/data")
		h.Mkdir(mount)
		serveNFS(t, export)
		// To open a file would be to wait out the new server's grace period.
		run := []string{"run", "--rm", "--no-net", "-v", "share:/home", testhost.Busybox, "sh", "-c", "mkdir /home/made && grep /home /proc/mounts"}
		refused := func(why string) {
			t.Helper()
			if got := h.Try(h.Command("yoq", run...)); got.Status != 122 || !strings.Contains(got.Stderr, why) {
				t.Errorf("got %+v, want %q", got, why)
			}
		}

		create := func(path string) {
			h.Yoq("volume", "create", "--opt", "type=nfs", "--opt", "o=addr=localhost,noexec", "--opt", "device=:"+path, "share")
		}
		if h.Rootless {
			create("/data")
			refused("this host has no mount of localhost:/data")
			check(t, unix.Mount("127.0.0.1:/", mount, "nfs", 0, "vers=4.1,addr=127.0.0.1"))
		} else {
			create("/mistyped")
			refused("no such file")
			create("/data")
		}
		if got := h.Yoq(run...); !strings.Contains(got, "noexec") || !strings.Contains(got, "vers=4.1") {
			t.Errorf("the container has %q", got)
		}
		if h.Rootless {
			check(t, unix.Unmount(mount, 0))
		}
		h.Yoq("volume", "rm", "share")
		if entries, err := os.ReadDir(export + "/data"); len(entries) != 1 || entries[0].Name() != "made" {
			t.Errorf("the server has %v, %v", entries, err)
		}

		// The client keeps a volume for as long as a mount exists anywhere.
		h.Eventually(func() error {
			volumes, err := os.ReadFile("/proc/net/nfsfs/volumes")
			if strings.Contains(string(volumes), "\nv") {
				err = errors.New(string(volumes))
			}
			return err
		})
	})
}
