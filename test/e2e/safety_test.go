package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"yoq/test/testhost"
)

func symlinkEntry(name, destination string) entry {
	return entry{Header: tar.Header{Typeflag: tar.TypeSymlink, Name: name, Linkname: destination}}
}

// canary makes a directory of the user's with one file, and fails the test if
// it changes.
func canary(t *testing.T, h *testhost.Host) string {
	t.Helper()
	dir := filepath.Join(h.Work, "canary")
	h.Mkdir(dir)
	h.Output(h.Command("sh", "-c", "printf untouched >canary/file"))
	t.Cleanup(func() {
		entries, err := os.ReadDir(dir)
		check(t, err)
		content, err := os.ReadFile(filepath.Join(dir, "file"))
		check(t, err)
		info, err := os.Stat(filepath.Join(dir, "file"))
		check(t, err)
		if links := info.Sys().(*syscall.Stat_t).Nlink; len(entries) != 1 || string(content) != "untouched" || links != 1 {
			t.Errorf("the directory outside has %v, and its file %d links and the content %q", entries, links, content)
		}
	})
	return dir
}

func TestLayersStayInTheirRoot(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		outside := canary(t, h)
		climb := strings.Repeat("../", 20) + outside[1:]
		for i, layers := range [][][]entry{
			{{file(climb+"/file", "changed")}},
			{{file(outside+"/file", "changed")}},
			{{symlinkEntry("out", outside), file("out/file", "changed")}},
			{{symlinkEntry("out", climb), file("out/new", "changed")}},
			{{symlinkEntry("out", outside+"/file"), file("out", "changed")}},
			{{symlinkEntry("out", outside)}, {file("out/.wh.file", "")}},
			{{{Header: tar.Header{Typeflag: tar.TypeLink, Name: "hard", Linkname: climb + "/file"}}}},
			{{symlinkEntry("out", outside)}, {{Header: tar.Header{Typeflag: tar.TypeLink, Name: "hard", Linkname: "out/file"}}}},
		} {
			image := busyboxWith(t, h, compressed(t, archive(t, layers[0]...)))
			if len(layers) == 2 {
				image = busyboxWith(t, h, compressed(t, archive(t, layers[0]...)), compressed(t, archive(t, layers[1]...)))
			}
			// The image may be refused or run, so long as the canary is out of its reach.
			got := h.Try(h.Command("yoq", "run", "--rm", h.Registry.Put(fmt.Sprint("escape", i), image), "sh", "-c", "cat /hard /out/file /out; true"))
			if strings.Contains(got.Stdout, "untouched") || got.Status != 0 && got.Status != 125 {
				t.Errorf("image %d: %+v", i, got)
			}
		}
	})
}

func TestMountTargetsStayInTheRoot(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		outside, source := canary(t, h), filepath.Join(h.Work, "source")
		h.Mkdir(source)
		image := h.Registry.Put("targets", busyboxWith(t, h, compressed(t, archive(t,
			symlinkEntry("absolute", outside), symlinkEntry("relative", strings.Repeat("../", 20)+outside[1:]+"/deeper"),
			symlinkEntry("kernel", "/proc/sys"), symlinkEntry("top", "/"), symlinkEntry("cgroups", "/sys/fs/cgroup"), symlinkEntry("magic", "/proc/self/cwd"),
			directory("etc"), symlinkEntry("etc/resolv.conf", outside+"/file"),
		))))
		for _, target := range []string{"/absolute/new", "/relative", "/../../new"} {
			h.Yoq("run", "--rm", "-v", source+":"+target, "-w", "/absolute/work", image, "touch", target+"/written")
			check(t, os.Remove(filepath.Join(source, "written")))
		}
		for _, target := range []string{"/kernel", "/top", "/cgroups", "/magic/new"} {
			if got := h.Try(h.Command("yoq", "run", "--rm", "-v", source+":"+target, image, "true")); got.Status != 121 {
				t.Errorf("a mount on %s: %+v", target, got)
			}
		}
		moved := h.Registry.Put("moved-proc", busyboxWith(t, h, compressed(t, archive(t, symlinkEntry("proc", "/tmp")))))
		if got := h.Try(h.Command("yoq", "run", "--rm", moved, "true")); got.Status != 122 {
			t.Errorf("an image whose /proc is a symlink: %+v", got)
		}
	})
}

func TestCopyStaysInAChangingRoot(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		outside := canary(t, h)
		h.Output(h.Command("sh", "-c", "printf changed >payload"))
		id := h.Yoq("run", "-d", testhost.Python, "python3", "-c", `
import ctypes, os, sys
os.mkdir("/swap"); open("/swap/file", "w").write("inside"); os.symlink(sys.argv[1], "/other")
exchange = ctypes.CDLL(None).renameat2
print("swapping", flush=True)
for _ in range(100_000_000): exchange(-100, b"/swap", -100, b"/other", 2)`, outside)
		eventuallyPrints(t, h, "swapping", "yoq", "logs", id)
		copied := 0
		for range 10 {
			h.Try(h.Command("yoq", "cp", "payload", id+":/swap/file"))
			got := h.Try(h.Command("yoq", "cp", id+":/swap/file", "-"))
			if strings.Contains(got.Stdout, "untouched") {
				t.Fatal("cp read a file of the host's")
			}
			if got.Status == 0 {
				copied++
			}
		}
		t.Logf("%d copies met the directory", copied)
		if got := h.Try(h.Command("yoq", "cp", id+":/proc/self/root"+outside+"/file", "-")); got.Status != 1 {
			t.Errorf("a path through /proc/self/root: %+v", got)
		}
		h.Yoq("rm", "-f", id)
	})
}

func TestNoHostDescriptorLeaksIn(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		root, err := os.Open("/")
		check(t, err)
		defer root.Close()
		withStrays := func(args ...string) testhost.Result {
			cmd := h.Command("yoq", args...)
			for range 30 {
				cmd.ExtraFiles = append(cmd.ExtraFiles, root)
			}
			return h.Try(cmd)
		}
		id := strings.TrimSpace(withStrays("run", "-d", "--init", testhost.Busybox, "sleep", "600").Stdout)
		for _, args := range [][]string{
			{"run", "--rm", testhost.Busybox}, {"run", "--rm", "-t", testhost.Busybox}, {"run", "--rm", "--init", testhost.Busybox},
			{"exec", id}, {"exec", "-t", id},
		} {
			// The shell keeps its stdout in 10 during the redirection.
			got := withStrays(append(args, "sh", "-c", "ls -1 /proc/$$/fd >/list; cat /list")...)
			if fds := strings.Join(strings.Fields(got.Stdout), " "); fds != "0 1 10 2" {
				t.Errorf("%v has the descriptors %s: %+v", args, fds, got)
			}
		}
		for fd := 3; fd < 16; fd++ {
			through := fmt.Sprint("/proc/self/fd/", fd)
			if got := withStrays("exec", "-w", through, id, "true"); got.Status == 0 {
				t.Errorf("%s served as a working directory", through)
			}
		}
		h.Yoq("rm", "-f", id)
	})
}

func TestContainerCannotTouchYoq(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		// The user's own copy, so that only yoq's guards protect it.
		h.Output(h.Command("sh", "-c", `mkdir bin && cp "$(command -v yoq)" bin/yoq`))
		binary, state := filepath.Join(h.Work, "bin/yoq"), filepath.Join(h.Work, "state")
		run := func(args ...string) testhost.Result {
			cmd := h.Command(binary, append([]string{"run", "-q", "--rm"}, args...)...)
			cmd.Env = append(cmd.Env, "YOQ_HOME="+state)
			return h.Try(cmd)
		}
		before, err := os.Stat(binary)
		check(t, err)

		// An init is yoq's binary, and with SYS_PTRACE root may follow its links.
		run("--init", "--cap-add", "SYS_PTRACE", testhost.Busybox, "sh", "-c", "chmod 777 /proc/1/exe; echo >>/proc/1/exe")
		got := run("-v", h.Work+":/work", testhost.Busybox, "sh", "-c",
			"ls -A /work/state; touch /work/state/new; rm -f /work/bin/yoq; chmod 777 /work/bin/yoq; echo done")
		if got.Stdout != "done\n" {
			t.Errorf("with the directory that holds the state mounted: %+v", got)
		}
		after, err := os.Stat(binary)
		check(t, err)
		if _, err := os.Stat(filepath.Join(state, "new")); !errors.Is(err, fs.ErrNotExist) || after.Mode() != before.Mode() || after.Size() != before.Size() {
			t.Errorf("state: %v; the binary went from %v to %v", err, fs.FormatFileInfo(before), fs.FormatFileInfo(after))
		}
		decoy := h.Registry.Put("decoy", busyboxWith(t, h, compressed(t, archive(t, directory("real"), directory("real/sub"), symlinkEntry("work", "/real/sub/..")))))
		if got := run("-v", h.Work+":/work", decoy, "ls", "/real/state"); got.Status != 121 {
			t.Errorf("with a symlink that the mount would break: %+v", got)
		}
		for _, source := range []string{state, filepath.Join(state, "layers"), h.Runtime} {
			if got := run("-v", source+":/mnt", testhost.Busybox, "true"); got.Status != 121 {
				t.Errorf("mounting %s: %+v", source, got)
			}
		}
	})
}

func TestWhatAContainerCannotDo(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const attempts = `
import ctypes, errno, os, platform
libc = ctypes.CDLL(None, use_errno=True)
def call(name, result): print(name, "succeeded" if result >= 0 else errno.errorcode[ctypes.get_errno()])
def refused(name, act):
    try: act(); print(name, "succeeded")
    except OSError: print(name, "refused")
bpf = {"x86_64": 321, "aarch64": 280}[platform.machine()]
call("mount", libc.mount(b"none", b"/tmp", b"tmpfs", 0, None))
call("umount", libc.umount2(b"/proc/sys", 2))
call("fsopen", libc.syscall(430, b"tmpfs", 0))
call("bpf", libc.syscall(bpf, 0, (ctypes.c_uint32 * 18)(2, 4, 4, 1), 72))
call("unshare", libc.unshare(0x10000000))
call("clone3", libc.syscall(435, (ctypes.c_uint64 * 8)(0x10000000), 64))
call("future", libc.syscall(1000))
refused("sysctl", lambda: os.open("/proc/sys/kernel/core_pattern", os.O_WRONLY))
refused("sysrq", lambda: os.open("/proc/sysrq-trigger", os.O_WRONLY))
refused("mknod", lambda: os.mknod("/made", 0o20600, os.makedev(1, 5)))
refused("shipped", lambda: os.open("/shipped", os.O_RDONLY))
refused("chmod", lambda: os.chmod("/dev/null", 0o666))
print(*sorted(os.listdir("/dev")))`
		const want = `mount EPERM
umount EPERM
fsopen EPERM
bpf EPERM
unshare EPERM
clone3 ENOSYS
future ENOSYS
sysctl refused
sysrq refused
mknod refused
shipped refused
chmod refused
fd full mqueue null ptmx pts random shm stderr stdin stdout tty urandom zero`
		node := entry{Header: tar.Header{Typeflag: tar.TypeChar, Name: "shipped", Mode: 0o666, Devmajor: 1, Devminor: 5}}
		python, err := mutate.AppendLayers(h.Registry.Get("python"), compressed(t, archive(t, node)))
		check(t, err)
		image := h.Registry.Put("device", python)
		id := h.Yoq("run", "-d", image, "sleep", "600")
		for _, args := range [][]string{{"run", "--rm", image}, {"run", "--rm", "--network", "host", image}, {"exec", id}} {
			if got := h.Yoq(append(args, "python3", "-c", attempts)...); got != want {
				t.Errorf("%v:\n%s\nwant\n%s", args, got, want)
			}
		}
		h.Yoq("rm", "-f", id)
	})
}

func TestEndlessManifestIsRefusedInLittleMemory(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		registry := startFront(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", string(types.OCIManifestSchema1))
			for i := 0; i < 4096 && strings.Contains(r.URL.Path, "/manifests/"); i++ {
				if _, err := w.Write(bytes.Repeat([]byte(" "), 1<<20)); err != nil {
					return
				}
			}
		})
		cmd := h.Command("yoq", "pull", registry+"/endless")
		got := h.Try(cmd)
		if peak := cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss >> 10; got.Status != 1 || !strings.Contains(got.Stderr, "10 MiB") || peak > 128 {
			t.Errorf("after taking %d MiB: %+v", peak, got)
		}
	})
}

func TestBombIsRefusedInLittleMemory(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		// A header that promises 8 GiB, then gzip members of zeros that deliver them.
		member := func(write func(*gzip.Writer) error) []byte {
			var packed bytes.Buffer
			w := gzip.NewWriter(&packed)
			check(t, errors.Join(write(w), w.Close()))
			return packed.Bytes()
		}
		header := member(func(w *gzip.Writer) error {
			return tar.NewWriter(w).WriteHeader(&tar.Header{Name: "zeros", Size: 8<<30 - 1, Mode: 0o644})
		})
		zeros := member(func(w *gzip.Writer) error {
			_, err := w.Write(make([]byte, 16<<20))
			return err
		})
		bomb := static.NewLayer(append(header, bytes.Repeat(zeros, 512)...), types.OCILayer)

		cmd := h.Command("yoq", "pull", "-q", h.Registry.Put("bomb", busyboxWith(t, h, bomb)))
		got := h.Try(cmd)
		if got.Status != 1 || !strings.Contains(got.Stderr, "decompression bomb") {
			t.Errorf("pull: %+v", got)
		}
		h.CheckNoStrays()
		if peak := cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss >> 10; peak > 128 {
			t.Errorf("the pull took %d MiB", peak)
		}
	})
}

// The other way to protect the binary, a sealed copy, costs each launch and each supervisor.
func TestSupervisorsShareTheBinary(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		id := h.Yoq("run", "-d", testhost.Busybox, "sleep", "600")
		running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", h.Find("yoq-supervisor")[0].PID))
		check(t, err)
		installed, err := os.Stat(h.Command("yoq").Path)
		check(t, err)
		if !os.SameFile(running, installed) {
			t.Error("the supervisor runs a copy")
		}
		h.Yoq("rm", "-f", id)
	})
}
