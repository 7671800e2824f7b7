package bpf

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"yoq/internal/cgroup"
)

const (
	alice, bob = 4301, 4302

	blockSize = 64 << 10

	// Commands for a sandbox.
	writeBlocks = "dd if=/dev/zero of=/dev/fd/3 bs=64k conv=notrunc oflag=direct status=none count="
	readBlocks  = "dd if=/dev/fd/3 of=/dev/null bs=64k iflag=direct status=none count="
	dirtyBlocks = "dd if=/dev/zero of=/dev/fd/3 bs=64k conv=notrunc status=none count="
)

func blockIO(reads, writes uint64) BlockIO {
	return BlockIO{ReadBytes: reads * blockSize, WriteBytes: writes * blockSize, ReadOps: reads, WriteOps: writes}
}

func storageFor(t *testing.T, owner uint32) *Storage {
	s, err := LoadStorage(owner)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

// diskFile returns a file whose blocks exist and are not cached, so that using
// them takes no other I/O.
func diskFile(t *testing.T) *os.File {
	f, err := os.CreateTemp("/var/tmp", "yoq-test") // /tmp is often in memory.
	must(t, err)
	t.Cleanup(func() { f.Close() })
	must(t, errors.Join(os.Remove(f.Name()), f.Chmod(0o666), unix.Fallocate(int(f.Fd()), 0, 0, 16*blockSize)))
	// This also brings the programs that sandboxes run into memory.
	fill := exec.Command("unshare", "-Urpf", "sh", "-c", writeBlocks+"16")
	fill.ExtraFiles = []*os.File{f}
	must(t, errors.Join(fill.Run(), f.Sync()))
	return f
}

// A sandbox is a shell that is the init of a user's own namespaces.
type sandbox struct {
	t      *testing.T
	parent *exec.Cmd
	pid    int
	in     io.WriteCloser
	out    *bufio.Scanner
}

// newSandbox gives the shell files from descriptor 3 on.
func newSandbox(t *testing.T, uid int, files ...*os.File) *sandbox {
	id := strconv.Itoa(uid)
	cmd := exec.Command("setpriv", "--reuid", id, "--regid", id, "--clear-groups", "unshare", "-Urpf", "sh")
	cmd.Dir, cmd.ExtraFiles, cmd.Stderr = "/", files, os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	must(t, errors.Join(inErr, outErr, cmd.Start()))
	s := &sandbox{t: t, parent: cmd, in: in, out: bufio.NewScanner(out)}
	t.Cleanup(s.end)
	var err error
	s.pid, err = strconv.Atoi(s.run("read -r pid _ </proc/self/stat; echo $pid"))
	must(t, err)
	return s
}

func (s *sandbox) run(command string) string {
	s.t.Helper()
	_, err := fmt.Fprintf(s.in, "%s; echo status $?\n", command)
	must(s.t, err)
	var lines []string
	for s.out.Scan() && !strings.HasPrefix(s.out.Text(), "status ") {
		lines = append(lines, s.out.Text())
	}
	if s.out.Text() != "status 0" {
		s.t.Fatalf("%s: %s\n%s", command, s.out.Text(), strings.Join(lines, "\n"))
	}
	return strings.Join(lines, "\n")
}

func (s *sandbox) end() {
	s.in.Close()
	_ = s.parent.Wait() // It may have been waited for.
}

func (s *sandbox) expect(storage *Storage, want BlockIO) {
	s.t.Helper()
	got, err := storage.Usage(s.pid)
	must(s.t, err)
	if got != want {
		s.t.Errorf("counted %+v, want %+v", got, want)
	}
}

// ownMemoryCgroup does for the sandbox what a launch does for a container.
func (s *sandbox) ownMemoryCgroup(uid int) {
	group, err := cgroup.Locate(s.t.Context(), fmt.Sprint("yoq-test-", rand.Text()), s.parent.Process.Pid)
	must(s.t, err)
	must(s.t, group.Create())
	s.t.Cleanup(func() {
		s.end()
		must(s.t, group.Remove())
	})
	dir := cmp.Or(group.V1["memory"], group.Unified)
	must(s.t, os.Chown(dir, uid, uid))
	must(s.t, os.WriteFile(filepath.Join(dir, "cgroup.procs"), []byte(strconv.Itoa(s.pid)), 0))
}

func TestStorageCountsEachContainerForItsOwnerAlone(t *testing.T) {
	owners := map[int]*Storage{0: storageFor(t, 0), alice: storageFor(t, alice), bob: storageFor(t, bob)}
	disk := diskFile(t)
	for i, uid := range []int{alice, bob, alice, 0} {
		s := newSandbox(t, uid, disk)
		s.expect(owners[uid], BlockIO{})
		s.run(fmt.Sprint(readBlocks, i+1))
		s.run(fmt.Sprint(writeBlocks, i+5))
		for owner, storage := range owners {
			if owner == uid {
				s.expect(storage, blockIO(uint64(i+1), uint64(i+5)))
			} else {
				s.expect(storage, BlockIO{})
			}
		}
	}
}

func TestStorageIncludesNestedNamespaces(t *testing.T) {
	storage, s := storageFor(t, alice), newSandbox(t, alice, diskFile(t))
	s.run("unshare -Urpf unshare -Urpf " + writeBlocks + "3")
	s.expect(storage, blockIO(0, 3))
}

func TestStorageForgetsANamespaceNumbersPreviousHolder(t *testing.T) {
	// When the kernel reuses a number is its own affair, so the entry is planted.
	spec, err := loadStorageMetrics()
	must(t, err)
	must(t, spec.Variables["owner"].Set(uint32(alice)))
	var objects storageMetricsObjects
	must(t, spec.LoadAndAssign(&objects, nil))
	defer objects.Close()
	attached, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: "block_bio_queue", Program: objects.StorageMetrics})
	must(t, err)
	defer attached.Close()
	storage, s := &Storage{Link: attached, Counts: objects.StorageUsage}, newSandbox(t, alice, diskFile(t))
	var namespace unix.Stat_t
	must(t, unix.Stat(fmt.Sprintf("/proc/%d/ns/pid", s.pid), &namespace))
	must(t, storage.Counts.Put(uint32(namespace.Ino), storageMetricsUsage{Born: 1, ReadOps: 9, WriteOps: 9}))

	s.expect(storage, BlockIO{})
	s.run(writeBlocks + "2")
	s.expect(storage, blockIO(0, 2))
}

func TestStorageAttributesWritebackByMemoryCgroup(t *testing.T) {
	storage, others := storageFor(t, alice), storageFor(t, bob)
	disk := diskFile(t)
	own, shared := newSandbox(t, alice, disk), newSandbox(t, alice, diskFile(t))
	own.ownMemoryCgroup(alice)
	own.run(dirtyBlocks + "16")
	shared.run(dirtyBlocks + "16")
	must(t, unix.Syncfs(int(disk.Fd())))

	got, err := storage.Usage(own.pid)
	must(t, err)
	if got.WriteBytes != 16*blockSize || got.WriteOps == 0 {
		t.Errorf("counted %+v, want %d bytes written", got, 16*blockSize)
	}

	// Where the cache has large folios, this write begins with a page that is not its folio's first.
	own.run("dd if=/dev/zero of=/dev/fd/3 bs=4k seek=5 count=1 conv=notrunc status=none")
	must(t, unix.Syncfs(int(disk.Fd())))
	if more, err := storage.Usage(own.pid); err != nil || more.WriteOps != got.WriteOps+1 {
		t.Errorf("one more page made %+v of %+v: %v", more, got, err)
	}
	own.expect(others, BlockIO{})
	shared.expect(storage, BlockIO{})
}

// inSandbox runs the calling test again as alice, in a sandbox that has a copy
// of fd at descriptor 4. It returns nil to that second run.
func inSandbox(t *testing.T, open func() (fd int)) *sandbox {
	if os.Getenv("YOQ_TEST_SANDBOX") != "" {
		return nil
	}
	self, err := os.Open("/proc/self/exe")
	must(t, err)
	defer self.Close()
	fd, err := unix.FcntlInt(uintptr(open()), unix.F_DUPFD_CLOEXEC, 0)
	must(t, err)
	file := os.NewFile(uintptr(fd), "bpf")
	defer file.Close()
	s := newSandbox(t, alice, self, file)
	s.run("YOQ_TEST_SANDBOX=1 /dev/fd/3 -test.run '^" + t.Name() + "$'")
	return s
}

func TestStorageCountsNothingForABadBio(t *testing.T) {
	var counts *ebpf.Map
	s := inSandbox(t, func() int {
		objects, err := loadStorageObjects(alice)
		must(t, err)
		t.Cleanup(func() { objects.Close() })
		counts = objects.StorageUsage
		return objects.StorageMetrics.FD()
	})
	if s != nil {
		s.expect(&Storage{Counts: counts}, BlockIO{})
		return
	}
	program, err := ebpf.NewProgramFromFD(4)
	must(t, err)
	for _, bio := range []uint64{0, 1, 0x400000, 0xdead000000000100, 1 << 63, 1<<64 - 1} {
		// The library's Run loads a program of its own first, which a user may not.
		args := [1]uint64{bio}
		attr := struct {
			program   uint32
			_         [9]uint32
			size, _   uint32
			arguments unsafe.Pointer
		}{program: uint32(program.FD()), size: 8, arguments: unsafe.Pointer(&args)}
		if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr)); errno != 0 {
			t.Errorf("run with bio %#x: %v", bio, errno)
		}
	}
	runtime.KeepAlive(program)
}

func TestStorageLinkDoesNotLeadAUserToTheProgram(t *testing.T) {
	if inSandbox(t, func() int { return storageFor(t, alice).Link.(interface{ FD() int }).FD() }) != nil {
		return
	}
	attached, err := link.NewFromFD(4)
	must(t, err)
	info, err := attached.Info()
	must(t, err)
	if _, err := ebpf.NewProgramFromID(info.Program); !errors.Is(err, unix.EPERM) {
		t.Errorf("open the program by its id: %v, want EPERM", err)
	}
}

func TestStorageMapIsFrozen(t *testing.T) {
	if err := storageFor(t, alice).Counts.Put(uint32(1), storageMetricsUsage{}); !errors.Is(err, unix.EPERM) {
		t.Errorf("write to the map: %v, want EPERM", err)
	}
}

func BenchmarkLoadStorage(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		s, err := LoadStorage(alice)
		must(b, err)
		must(b, s.Close())
	}
}
