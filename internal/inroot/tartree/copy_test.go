package tartree

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
	"yoq/internal/inroot/treetest"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line may still choose another.
	m.Run()
}

// newRoot returns a root that holds the described tree.
func newRoot(t *testing.T, tree ...string) *os.File {
	t.Helper()
	dirs, _ := stack(t, t.TempDir(), tree)
	root, err := inroot.OpenRoot(dirs[0])
	must(t, err)
	t.Cleanup(func() { _ = root.Close() })
	return root
}

func TestCopy(t *testing.T) {
	src := newRoot(t, "d/ 750 1:1", "d/x 600 1:1 x", "f 4755 1:1 user.a=b "+capNetRaw+" new", "l -> /f", "null!")
	before := lines{"dangling -> /dir/made", "dir/ 755 0:0", "dir/d 644 0:0", "dir/f/ 755 0:0", "old 644 0:0", "todir -> /../empty", "toold -> old", "empty/ 700 0:0"}
	const f = " 755 0:0 user.a=b new"
	for _, c := range []struct {
		src, dst string
		opts     CopyOptions
		changed  lines
		err      string
	}{
		{src: "f", dst: "new", changed: lines{"new" + f}},
		{src: "f", dst: "old", changed: lines{"old" + f}},
		{src: "f", dst: "empty", changed: lines{"empty/f" + f}},
		{src: "f", dst: "todir", changed: lines{"empty/f" + f}},
		{src: "f", dst: "toold", changed: lines{"old" + f}},
		{src: "f", dst: "dangling", changed: lines{"dir/made" + f}},
		{src: "../../f", dst: "../../new", changed: lines{"new" + f}},
		{src: "f", dst: "new", opts: CopyOptions{KeepOwners: true}, changed: lines{"new 4755 1:1 " + capNetRaw + " user.a=b new"}},
		{src: "l", dst: "empty", changed: lines{"empty/l -> /f"}},
		{src: "l", dst: "empty", opts: CopyOptions{Follow: true}, changed: lines{"empty/l" + f}},
		{src: "d", dst: "new/", changed: lines{"new/ 750 0:0", "new/x 600 0:0 x"}},
		{src: "d/", dst: "empty", changed: lines{"empty/d/ 750 0:0", "empty/d/x 600 0:0 x"}},
		{src: "d/.", dst: "empty", changed: lines{"empty/x 600 0:0 x"}},
		{src: "d/.", dst: "empty", opts: CopyOptions{KeepOwners: true}, changed: lines{"empty/ 750 1:1", "empty/x 600 1:1 x"}},
		{src: "missing", dst: "new", err: "no such file"},
		{src: "null", dst: "new", err: "not a regular file"},
		{src: "f", dst: "new/", err: "not a directory"},
		{src: "f", dst: "no/parent", err: "no such file"},
		{src: "f", dst: "dir", err: "cannot replace a directory"},
		{src: "d", dst: "old", err: "cannot replace a file"},
		{src: "d", dst: "dir", err: "cannot replace a file"},
	} {
		t.Run(c.src+" to "+c.dst, func(t *testing.T) {
			dst := newRoot(t, before...)
			defer unix.Umask(unix.Umask(0o777))
			err := Copy(t.Context(), Path{dst, c.dst}, Path{src, c.src}, c.opts)
			if (err != nil) != (c.err != "") || err != nil && !strings.Contains(err.Error(), c.err) {
				t.Errorf("got error %v; want %q", err, c.err)
			}
			changed := slices.DeleteFunc(treetest.List(t, dst.Name()), func(line string) bool { return slices.Contains(before, line) })
			if !slices.Equal(changed, c.changed) {
				t.Errorf("changed %q; want %q", changed, c.changed)
			}
		})
	}
}

func TestPackAndExtractKeepEverything(t *testing.T) {
	long := strings.Repeat("ü", 120)
	src := newRoot(t, ".wh..wh.skipped", "d/ 3500 7:8 user.x=1", "d/f 4711 3000000:2 data", "d/g => d/f", "l -> ../../x", "p| 620 3:4", long)
	must(t, os.WriteFile(src.Name()+"/.wh.plain", nil, 0o600))
	dst := newRoot(t)

	var archive bytes.Buffer
	must(t, Pack(t.Context(), &archive, src, "/", PackOptions{}))
	must(t, Extract(t.Context(), &archive, dst, "/", ExtractOptions{KeepOwners: true}))
	wantTree(t, dst.Name(), treetest.List(t, src.Name()))

	var st unix.Stat_t
	if err := unix.Stat(dst.Name()+"/d/g", &st); err != nil || st.Nlink != 2 || st.Mtim.Sec != treetest.Time.Unix() {
		t.Errorf("d/g has %d links and time %d (%v)", st.Nlink, st.Mtim.Sec, err)
	}
}

func TestExtractStaysInItsDirectory(t *testing.T) {
	root := newRoot(t, "dest/", "sibling/")
	archive := treetest.Tar(t, "l -> ..", "l/sibling/f", "null!")
	must(t, Extract(t.Context(), bytes.NewReader(archive), root, "dest", ExtractOptions{}))
	wantTree(t, root.Name(), lines{"dest/ 755 0:0", "dest/l -> ..", "dest/sibling/ 755 0:0", "dest/sibling/f 644 0:0", "sibling/ 755 0:0"})
}

func TestPackLeavesOutProc(t *testing.T) {
	treetest.PrivateMounts(t)
	dir := newRoot(t, "proc/").Name()
	must(t, unix.Mount("proc", dir+"/proc", "proc", 0, ""))
	defer func() { must(t, unix.Unmount(dir+"/proc", 0)) }()
	src, err := inroot.OpenRoot(dir)
	must(t, err)
	defer func() { _ = src.Close() }()

	var archive bytes.Buffer
	if err := Pack(t.Context(), &archive, src, "proc/self/environ", PackOptions{}); !errors.Is(err, inroot.ErrNotRegular) {
		t.Errorf("packing a file of /proc: %v", err)
	}
	must(t, Pack(t.Context(), &archive, src, ".", PackOptions{}))
	dst := newRoot(t)
	must(t, Extract(t.Context(), &archive, dst, ".", ExtractOptions{}))
	wantTree(t, dst.Name(), lines{"proc/ 555 0:0"})
}

// The container keeps swapping a directory for a link to the host's files.
func TestCopyWhileTheTreeChanges(t *testing.T) {
	victim := newRoot(t, "f 600 0:0 precious")
	container := newRoot(t, "d/", "d/f 644 0:0 own", "swap -> "+victim.Name())
	host := newRoot(t, "in/", "in/d/ 777 0:0", "in/d/f 666 0:0 planted", "in/d/p| 666 0:0")

	var stop atomic.Bool
	var swapper sync.WaitGroup
	swapper.Go(func() {
		for fd := int(container.Fd()); !stop.Load(); {
			_ = unix.Renameat2(fd, "d", fd, "swap", unix.RENAME_EXCHANGE)
		}
	})
	defer swapper.Wait()
	defer stop.Store(true)

	for in, out := 0, 0; in < 100 || out < 100; {
		if Copy(t.Context(), Path{container, "/"}, Path{host, "in/."}, CopyOptions{}) == nil {
			in++
		}
		for _, name := range []string{"/", "d/f"} {
			var archive bytes.Buffer
			if Pack(t.Context(), &archive, container, name, PackOptions{Follow: true}) == nil {
				out++
			}
			if bytes.Contains(archive.Bytes(), []byte("precious")) {
				t.Fatal("a host file was read")
			}
		}
	}
	wantTree(t, victim.Name(), lines{"f 600 0:0 precious"})
}
