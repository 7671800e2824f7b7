package inroot

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"yoq/internal/inroot/treetest"
)

var must = treetest.Must

func openRoot(t *testing.T, dir string) *os.File {
	t.Helper()
	root, err := OpenRoot(dir)
	must(t, err)
	t.Cleanup(func() { _ = root.Close() })
	return root
}

func TestReadFileStaysInside(t *testing.T) {
	outer := t.TempDir()
	dir := outer + "/root"
	must(t, os.Mkdir(dir, 0o755))
	must(t, os.WriteFile(outer+"/secret", []byte("outside"), 0o600))
	must(t, os.WriteFile(dir+"/secret", []byte("inside"), 0o600))
	must(t, os.Symlink("/secret", dir+"/absolute"))
	must(t, os.Symlink("../secret", dir+"/relative"))
	must(t, os.Symlink(outer+"/secret", dir+"/host"))
	root := openRoot(t, dir)

	for _, name := range []string{"secret", "/secret", "../secret", "absolute", "relative"} {
		if got, err := ReadFile(root, name, 6); err != nil || string(got) != "inside" {
			t.Errorf("ReadFile(%q) = %q, %v", name, got, err)
		}
	}
	if _, err := ReadFile(root, "host", 100); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a link to a host path: %v", err)
	}
	if _, err := ReadFile(root, "secret", 5); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("a file over the limit: %v", err)
	}
}

func TestReadFileRefusesWhatIsNotData(t *testing.T) {
	dir := t.TempDir()
	must(t, unix.Mkfifo(dir+"/pipe", 0o600))
	root := openRoot(t, "/")
	for name, want := range map[string]error{
		dir:                 ErrNotRegular,
		dir + "/pipe":       ErrNotRegular,
		"/dev/null":         ErrNotRegular,
		"/proc/self/status": ErrNotRegular,
		"/proc/self/exe":    unix.ELOOP,
	} {
		if _, err := ReadFile(root, name, 1<<20); !errors.Is(err, want) {
			t.Errorf("ReadFile(%q): %v; want %v", name, err, want)
		}
	}
}

func TestMkdirAll(t *testing.T) {
	dir := t.TempDir()
	defer unix.Umask(unix.Umask(0o777))
	must(t, os.Symlink("/../..", dir+"/up"))

	made, err := MkdirAll(openRoot(t, dir), "up/a/b", 0o751)
	must(t, err)
	must(t, made.Close())
	if diff := cmp.Diff([]string{"a/ 751 0:0", "a/b/ 751 0:0", "up -> /../.."}, treetest.List(t, dir)); diff != "" {
		t.Error(diff)
	}
}

func TestRemoveAllDeepTree(t *testing.T) {
	dir := t.TempDir()
	fd, err := unix.Open(dir, unix.O_DIRECTORY, 0)
	must(t, err)
	for range 3000 {
		must(t, unix.Mkdirat(fd, "d", 0o700))
		next, err := unix.Openat(fd, "d", unix.O_DIRECTORY, 0)
		must(t, errors.Join(err, unix.Close(fd)))
		fd = next
	}
	must(t, unix.Close(fd))

	var limit unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 64, Max: limit.Max}))
	err = RemoveAll(dir + "/d")
	must(t, errors.Join(err, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)))
	if left := treetest.List(t, dir); len(left) > 0 {
		t.Errorf("left %q", left)
	}
	must(t, RemoveAll(dir+"/d/missing"))
}

func TestRemoveAllAsOwnerOfClosedDirectories(t *testing.T) {
	const user = 4242
	dir := t.TempDir()
	must(t, os.MkdirAll(dir+"/a/b/c", 0))
	must(t, os.Symlink("..", dir+"/a/b/up"))
	must(t, os.WriteFile(dir+"/keep", nil, 0))
	for _, name := range []string{"", "/a", "/a/b", "/a/b/c"} {
		must(t, os.Chown(dir+name, user, user))
	}
	root := openRoot(t, dir)

	done := make(chan error)
	go func() {
		runtime.LockOSThread() // The thread ends with its changed identity.
		done <- errors.Join(unix.Setfsuid(user), RemoveAllAt(root, "a"))
	}()
	must(t, <-done)
	if diff := cmp.Diff([]string{"keep 0 0:0"}, treetest.List(t, dir)); diff != "" {
		t.Error(diff)
	}
}

func TestRemoveAllStopsAtAMount(t *testing.T) {
	dir, volume := t.TempDir(), t.TempDir()
	must(t, os.WriteFile(volume+"/data", nil, 0))
	must(t, os.Mkdir(dir+"/mnt", 0o700))
	treetest.PrivateMounts(t)
	must(t, unix.Mount(volume, dir+"/mnt", "", unix.MS_BIND, ""))
	defer func() { must(t, unix.Unmount(dir+"/mnt", 0)) }()

	if err := RemoveAll(dir); !errors.Is(err, unix.EBUSY) {
		t.Errorf("RemoveAll: %v", err)
	}
	if left := treetest.List(t, volume); len(left) != 1 {
		t.Errorf("the volume holds %q", left)
	}
}
