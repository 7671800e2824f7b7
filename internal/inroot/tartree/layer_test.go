package tartree

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"yoq/internal/inroot/treetest"
)

var must = treetest.Must

type lines = []string

// capNetRaw is the file capability of ping.
const capNetRaw = "security.capability=\x01\x00\x00\x02\x00\x10\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"

func unpack(dir string, archive []byte, lower ...string) (LayerInfo, error) {
	return UnpackLayer(context.Background(), bytes.NewReader(archive), dir, LayerOptions{
		Limit: 1 << 20,
		Lower: func() ([]string, error) { return lower, nil },
	})
}

// stack unpacks layers, and returns their directories and the top one's info.
func stack(t treetest.T, parent string, layers ...lines) (dirs []string, top LayerInfo) {
	t.Helper()
	for i, layer := range layers {
		dir := fmt.Sprint(parent, "/", i)
		var err error
		top, err = unpack(dir, treetest.Tar(t, layer...), dirs...)
		must(t, err)
		dirs = append(dirs, dir)
	}
	return dirs, top
}

func wantTree(t *testing.T, dir string, want lines) {
	t.Helper()
	if diff := cmp.Diff(want, treetest.List(t, dir)); diff != "" {
		t.Errorf("tree differs (-want +got):\n%s", diff)
	}
}

func TestUnpackLayer(t *testing.T) {
	const opaque = " user.overlay.opaque=y"
	base := lines{"tmp/ 1777 0:0", "home/", "home/app/ 700 1000:1000 user.a=b", "home/app/f 640 1000:50 old", "lib -> home"}
	for name, c := range map[string]struct {
		between, layer, want lines
		dependent            bool
	}{
		"attributes": {
			layer: lines{"./", "./d/ 2500 7:8 user.x=1", "/d/su 4755 9:9 hi", "d/ping 755 1:1 " + capNetRaw, "l -> /d/su", "p| 620 3:4", "z/ 0 0:0", "z/f 0 0:0"},
			want:  lines{"d/ 2500 7:8 user.x=1", "d/ping 755 1:1 " + capNetRaw, "d/su 4755 9:9 hi", "l -> /d/su", "p| 620 3:4", "z/ 0 0:0", "z/f 0 0:0"},
		},
		"overlay attributes and devices are dropped": {
			layer: lines{"d/ 755 0:0 user.overlay.opaque=y user.overlay.redirect=/etc trusted.overlay.opaque=y com.apple.x=1", "null!"},
			want:  lines{"d/ 755 0:0", "null!"},
		},
		"whiteouts": {
			layer: lines{".wh.tmp", "home/", "home/.wh..wh..opq", ".wh..wh.aufs"},
			want:  lines{"home/ 755 0:0" + opaque, "tmp!"},
		},
		"a whiteout spares its own layer": {
			layer: lines{".wh.a", "a/", "b/", ".wh.b", "c", ".wh.c", ".wh.d", "d", ".wh.tmp", "tmp/f"},
			want:  lines{"a/ 755 0:0" + opaque, "b/ 755 0:0" + opaque, "c 644 0:0", "d 644 0:0", "tmp/ 755 0:0" + opaque, "tmp/f 644 0:0"},
		},
		"whiteouts beneath a deleted directory": {
			layer: lines{".wh.home", "home/.wh.app", "tmp", "tmp/.wh.x"},
			want:  lines{"home!", "tmp 644 0:0"},
		},
		"the last entry wins": {
			layer: lines{"a/", "a/b/", "a/b/c", "a 600 0:0 new", "l -> a", "l 644 0:0 own"},
			want:  lines{"a 600 0:0 new", "l 644 0:0 own"},
		},
		"symlinks lead inside the layer": {
			layer: lines{"usr/", "bin -> /usr", "bin/sh"},
			want:  lines{"bin -> /usr", "usr/ 755 0:0", "usr/sh 644 0:0"},
		},
		"a parent listed late": {
			layer: lines{"tmp/f", "tmp/ 700 1:1"},
			want:  lines{"tmp/ 700 1:1", "tmp/f 644 0:0"},
		},
		"implied parents inherit": {
			between: lines{"other"},
			layer:   lines{"tmp/new/f", "home/app/g", "lib/x"},
			want: lines{
				"home/ 755 0:0", "home/app/ 700 1000:1000 user.a=b", "home/app/g 644 0:0",
				"lib/ 755 0:0", "lib/x 644 0:0", "tmp/ 1777 0:0", "tmp/new/ 755 0:0", "tmp/new/f 644 0:0",
			},
			dependent: true,
		},
		"but not from what is hidden": {
			between:   lines{".wh.tmp", "home/", "home/.wh..wh..opq"},
			layer:     lines{"tmp/f", "home/app/g"},
			want:      lines{"home/ 755 0:0", "home/app/ 755 0:0", "home/app/g 644 0:0", "tmp/ 755 0:0", "tmp/f 644 0:0"},
			dependent: true,
		},
		"hard link to a lower layer": {
			layer:     lines{"a => home/app/f", "b => a"},
			want:      lines{"a 640 1000:50 old", "b 640 1000:50 old"},
			dependent: true,
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			defer unix.Umask(unix.Umask(0o777))
			dirs, info := stack(t, dir, base, c.between, c.layer)
			wantTree(t, dirs[2], c.want)
			if info.Dependent != c.dependent || info.Opaque || info.Unmapped != 0 {
				t.Errorf("info is %+v; want Dependent %v and no more", info, c.dependent)
			}
		})
	}
}

func TestUnpackLayerKeepsTimesAndInodes(t *testing.T) {
	dirs, _ := stack(t, t.TempDir(), lines{"d/", "d/f", "l -> d", "d/g => d/f"})
	infos := map[string]os.FileInfo{}
	for _, name := range []string{"d", "d/f", "d/g", "l"} {
		info, err := os.Lstat(dirs[0] + "/" + name)
		must(t, err)
		if infos[name] = info; !info.ModTime().Equal(treetest.Time) {
			t.Errorf("%s has time %v", name, info.ModTime())
		}
	}
	if !os.SameFile(infos["d/f"], infos["d/g"]) {
		t.Error("the hard link is a copy")
	}
}

// hostile layers aim at "../victim", which OUT stands for as an absolute path.
// Those with no error to expect must land inside the layer.
var hostile = map[string]struct {
	layer lines
	err   string
}{
	"dot dot":                  {lines{"../victim/f"}, "outside"},
	"dot dot further in":       {lines{"a/../../victim/f"}, "outside"},
	"absolute name":            {lines{"OUT/f"}, ""},
	"through a symlink":        {lines{"l -> ..", "l/victim/f"}, ""},
	"through an absolute one":  {lines{"l -> OUT", "l/f"}, "no such file"},
	"over a symlink":           {lines{"l -> OUT/f", "l 666 1:1 x"}, ""},
	"directory over a symlink": {lines{"l -> OUT", "l/ 777 1:1", "l/f"}, ""},
	"symlink over a directory": {lines{"l/ 777 1:1", "l -> OUT"}, ""},
	"pipe over a symlink":      {lines{"l -> OUT/f", "l| 777 1:1"}, ""},
	"hard link out":            {lines{"h => ../victim/f"}, "outside"},
	"absolute hard link":       {lines{"h => OUT/f"}, "no such file"},
	"hard link by a symlink":   {lines{"l -> OUT", "h => l/f"}, "no such file"},
	"hard link to a symlink":   {lines{"l -> OUT/f", "h => l", "h 666 0:0 x"}, ""},
	"hard link by a lower one": {lines{"h => lowerlink/f"}, "no such file"},
	"hard link to the root":    {lines{"h => /"}, "root"},
	"whiteout by a symlink":    {lines{"l -> ..", "l/victim/.wh.f", "l/victim/.wh..wh..opq"}, ""},
	"whiteout of the parent":   {lines{".wh..."}, "names no file"},
	"whiteout of itself":       {lines{"d/.wh.."}, "names no file"},
	"root as a symlink":        {lines{". -> OUT", "f"}, "root"},
	"symlink loop":             {lines{"l -> l", "l/f"}, "too many levels"},
	"file as a parent":         {lines{"f", "f/g"}, "not a directory"},
	"owner that wraps to root": {lines{"su 4755 4294967296:0"}, "out of range"},
	"endless name":             {lines{strings.Repeat("a/", 4000) + "f"}, "too long"},
	"name with a newline":      {lines{"a\nb", "a\nb/c"}, "not a directory"},
}

// sandbox returns a directory with a victim and a lower layer that links to it,
// and a function that fails the test if anything but "layer" has changed there.
func sandbox(t *testing.T) (dir string, check func()) {
	dir = t.TempDir()
	must(t, os.Mkdir(dir+"/victim", 0o700))
	must(t, os.WriteFile(dir+"/victim/f", []byte("precious"), 0o600))
	_, err := unpack(dir+"/lower", treetest.Tar(t, "lowerlink -> "+dir+"/victim", "d/ 700 1:1", "d/f"))
	must(t, err)
	before := treetest.List(t, dir)

	return dir, func() {
		t.Helper()
		var st unix.Stat_t
		must(t, unix.Stat(dir+"/victim/f", &st))
		if st.Nlink != 1 {
			t.Error("the victim has been linked to")
		}
		must(t, os.RemoveAll(dir+"/layer"))
		wantTree(t, dir, before)
	}
}

func TestHostileLayers(t *testing.T) {
	for name, c := range hostile {
		t.Run(name, func(t *testing.T) {
			dir, check := sandbox(t)
			defer check()
			layer := strings.Split(strings.ReplaceAll(strings.Join(c.layer, "\t"), "OUT", dir+"/victim"), "\t")
			_, err := unpack(dir+"/layer", treetest.Tar(t, layer...), dir+"/lower")
			if c.err == "" {
				must(t, err)
			} else if err == nil || !strings.Contains(err.Error(), c.err) || strings.Contains(err.Error(), "\n") || len(err.Error()) > 500 {
				t.Errorf("got %q; want one short line with %q", err, c.err)
			}
		})
	}
}

func FuzzUnpackLayer(f *testing.F) {
	for _, c := range hostile {
		f.Add(treetest.Tar(f, strings.Split(strings.ReplaceAll(strings.Join(c.layer, "\t"), "OUT", "../victim"), "\t")...))
	}
	f.Add(treetest.Tar(f, "d/g 644 1:1 user.a=b text", "h => d/f", "d/.wh.f", "p|", "null!"))
	f.Fuzz(func(t *testing.T, archive []byte) {
		dir, check := sandbox(t)
		defer check()
		if info, err := unpack(dir+"/layer", fixChecksums(archive), dir+"/lower"); err == nil && info.Size > 1<<20 {
			t.Errorf("unpacked %d bytes, over the limit", info.Size)
		}
	})
}

// fixChecksums lets mutated headers past the tar reader.
func fixChecksums(archive []byte) []byte {
	archive = bytes.Clone(archive)
	for block := range slices.Chunk(archive, 512) {
		if len(block) == 512 && string(block[257:262]) == "ustar" {
			copy(block[148:], "        ")
			sum := 0
			for _, b := range block {
				sum += int(b)
			}
			copy(block[148:], fmt.Sprintf("%06o\x00", sum))
		}
	}
	return archive
}

func TestLimit(t *testing.T) {
	var huge bytes.Buffer // Only the header: it must be refused without its content.
	must(t, tar.NewWriter(&huge).WriteHeader(&tar.Header{Name: "big", Size: 1<<63 - 1}))
	var flood lines
	for i := range 2000 {
		flood = append(flood, fmt.Sprint(i))
	}
	for name, archive := range map[string][]byte{
		"one huge file":       huge.Bytes(),
		"many empty files":    treetest.Tar(t, flood...),
		"implied directories": treetest.Tar(t, strings.Repeat("a/", 1500)+"f"),
	} {
		if _, err := unpack(t.TempDir()+"/layer", archive); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestUnmappedOwnersFallBackToRoot(t *testing.T) {
	const inside = "TEST_IN_USER_NAMESPACE"
	if os.Getenv(inside) == "" {
		cmd := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), inside+"=1")
		ids := []syscall.SysProcIDMap{{Size: 1000}}
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: ids, GidMappings: ids}
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	dirs, info := stack(t, t.TempDir(), lines{"a 4755 999:999", "b 6755 5000:50", "c/ 2770 50:5000", "c/.wh.x", "c/.wh..wh..opq", "null!", "ping 755 0:0 " + capNetRaw})
	wantTree(t, dirs[0], lines{"a 4755 999:999", "b 755 0:50", "c/ 2770 50:0 user.overlay.opaque=y", "c/x!", "null!", "ping 755 0:0 " + capNetRaw})
	if info.Unmapped != 2 {
		t.Errorf("Unmapped = %d; want 2", info.Unmapped)
	}
}

// A model is a file system as the image specification says layers build it.
type model map[string]string // From a name to the rest of its line.

func (m model) removeBeneath(name string) {
	maps.DeleteFunc(m, func(other, _ string) bool { return strings.HasPrefix(other, name+"/") })
}

// drawLayer returns random changes to the directory called parent, and applies them to m.
func (m model) drawLayer(t *rapid.T, parent string, depth int) (layer lines) {
	for _, base := range []string{"a", "b"} {
		name := path.Join(parent, base)
		attrs := fmt.Sprintf(" %o %d:0", rapid.IntRange(0, 0o7777).Draw(t, "mode"), rapid.IntRange(0, 3).Draw(t, "uid"))
		wasDir := strings.HasPrefix(m[name], "/")
		action := rapid.SampledFrom([]string{"keep", "file", "delete", "dir", "opaque", "implied"}).Draw(t, name)
		switch {
		case action == "keep", action == "delete" && m[name] == "":
		case action == "delete":
			delete(m, name)
			m.removeBeneath(name)
			layer = append(layer, path.Join(parent, ".wh."+base))
		case action == "file" || depth == 0:
			m.removeBeneath(name)
			m[name] = attrs
			layer = append(layer, name+attrs)
		case action == "implied":
			children := m.drawLayer(t, name, depth-1)
			if len(children) > 0 && !wasDir {
				m[name] = "/ 755 0:0"
			}
			layer = append(layer, children...)
		default:
			m[name] = "/" + attrs
			layer = append(layer, name+m[name])
			if action == "opaque" {
				m.removeBeneath(name)
			}
			layer = append(layer, m.drawLayer(t, name, depth-1)...)
			if action == "opaque" { // Last, where it is likeliest to take too much.
				layer = append(layer, name+"/"+opaqueMarker)
			}
		}
	}
	return layer
}

func TestOverlayShowsWhatTheLayersSay(t *testing.T) {
	treetest.PrivateMounts(t)
	parent := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(parent, "")
		must(t, err)
		m := model{}
		layers := make([]lines, rapid.IntRange(1, 4).Draw(t, "layers"))
		for i := range layers {
			layers[i] = m.drawLayer(t, "", 2)
		}
		dirs, _ := stack(t, dir, layers...)
		merged, _, unmount := treetest.Overlay(t, dir, dirs)
		defer unmount()

		want := lines{}
		for _, name := range slices.Sorted(maps.Keys(m)) {
			want = append(want, name+m[name])
		}
		if diff := cmp.Diff(want, treetest.List(t, merged)); diff != "" {
			t.Fatalf("layers %q (-want +got):\n%s", layers, diff)
		}
	})
}

func TestPackLayerCarriesChanges(t *testing.T) {
	treetest.PrivateMounts(t)
	dir := t.TempDir()
	dirs, _ := stack(t, dir, lines{"d/", "d/old", "e/ 750 1:2", "e/gone", "e/gone2", "e/kept", "f 644 5:5 user.a=b one"})
	merged, upper, unmount := treetest.Overlay(t, dir, dirs)
	defer unmount()
	must(t, errors.Join(
		os.RemoveAll(merged+"/d"), os.Mkdir(merged+"/d", 0o700), os.Symlink("/f", merged+"/d/new"),
		os.Remove(merged+"/e/gone"), os.Remove(merged+"/e/gone2"),
		os.WriteFile(merged+"/f", []byte("two"), 0), os.Link(merged+"/f", merged+"/g"),
	))
	want := treetest.List(t, merged)
	must(t, os.MkdirAll(merged+"/proc/1", 0o700))

	var archive bytes.Buffer
	must(t, PackLayer(t.Context(), &archive, upper, []string{"/proc"}))
	if bytes.Contains(archive.Bytes(), []byte("overlay")) {
		t.Error("the layer holds an attribute of overlayfs")
	}
	_, err := unpack(dir+"/top", archive.Bytes(), dirs...)
	must(t, err)
	again, _, unmountAgain := treetest.Overlay(t, t.TempDir(), append(dirs, dir+"/top"))
	defer unmountAgain()
	wantTree(t, again, want)

	must(t, os.WriteFile(merged+"/.wh.f", nil, 0o600))
	if err := PackLayer(t.Context(), &archive, upper, nil); err == nil || !strings.Contains(err.Error(), "rename it") {
		t.Errorf("a file named like a whiteout: %v", err)
	}
}
