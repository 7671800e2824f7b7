package watch

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

type fataler interface {
	Helper()
	Fatal(...any)
}

func must(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func notIgnored(dir string) bool { return filepath.Base(dir) != "ignored" }

func start(t *testing.T, roots ...string) *Watcher {
	w, err := New(func(err error) { t.Error(err) })
	must(t, err)
	t.Cleanup(func() { w.Close() })
	w.Set(roots, notIgnored)
	return w
}

func shell(t *testing.T, dir, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, out)
	}
}

// drain returns the events as sorted words: + for a new name, = for a replaced
// file, - for a name gone, w for a write and t for a touch.
func drain(t *testing.T, w *Watcher, dir string) string {
	t.Helper()
	events, err := w.Drain()
	must(t, err)
	var words []string
	for _, e := range events {
		sign := map[Op]string{Created: "+", Removed: "-", Written: "w:", Touched: "t:"}[e.Op]
		if e.Op == Created && e.Existed {
			sign = "="
		}
		words = append(words, sign+strings.TrimPrefix(e.Path, dir+"/"))
	}
	slices.Sort(words)
	return strings.Join(slices.Compact(words), " ")
}

// watchesIn asks the kernel which of the directories at and beneath dir are watched.
func watchesIn(t fataler, w *Watcher, dir string) (names []string) {
	info, err := os.ReadFile("/proc/self/fdinfo/" + strconv.Itoa(w.fd))
	must(t, err)
	must(t, filepath.Walk(dir, func(path string, file fs.FileInfo, err error) error {
		if err == nil && strings.Contains(string(info), fmt.Sprintf(" ino:%x ", file.Sys().(*syscall.Stat_t).Ino)) {
			rest, _ := filepath.Rel(dir, path)
			names = append(names, rest)
		}
		return err
	}))
	return names
}

func TestFollowsNames(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, "mkdir -p up/src/ignored/deep up/src/a other; touch up/src/a/f one.conf")
	w := start(t, dir+"/up/src", dir+"/one.conf", dir+"/not/yet")
	for _, step := range [][2]string{
		{"true", ""},
		{"echo x >> up/src/a/f", "w:up/src/a/f"},
		{"chmod +x up/src/a/f up/src/a", "t:up/src/a/f"},
		{"touch up/src/ignored/deep/f other/f beside up/beside; mkfifo up/src/pipe; rm up/src/pipe; mkfifo up/src/pipe", ""},
		{"echo x > draft; mv draft one.conf", "=one.conf"},
		{"mv one.conf one.conf~; : > one.conf", "+one.conf -one.conf"},
		{"echo x >> one.conf; echo x >> one.conf~", "w:one.conf"},
		{"mkdir -p up/src/b/c; touch up/src/b/c/f", "+up/src/b +up/src/b/c +up/src/b/c/f"},
		{"mv up/src/b/c up/src/d", "+up/src/d +up/src/d/f -up/src/b/c -up/src/b/c/f"},
		{"echo x >> up/src/d/f", "w:up/src/d/f"},
		{"mv up/src/d out; rmdir up/src/b", "-up/src/b -up/src/d -up/src/d/f"},
		{"echo x >> out/f; ln -s ../../out up/src/link", "+up/src/link"},
		{"mv up old; echo x >> old/src/a/f", "-up -up/src -up/src/a -up/src/a/f -up/src/link"},
		{"mkdir up; mv out up/src", "+up +up/src +up/src/f"},
		{"mkdir -p not/yet; touch not/yet/f not/this", "+not +not/yet +not/yet/f"},
	} {
		shell(t, dir, step[0])
		if got := drain(t, w, dir); got != step[1] {
			t.Errorf("%s: got %q, want %q", step[0], got, step[1])
		}
	}
	if diff := cmp.Diff([]string{".", "not", "not/yet", "up", "up/src"}, watchesIn(t, w, dir)); diff != "" {
		t.Error(diff)
	}

	w.Set([]string{dir + "/old", dir + "/old/src/ignored/deep"}, notIgnored)
	shell(t, dir, "echo x | tee -a up/src/f old/beside old/src/ignored/f old/src/ignored/deep/f")
	<-w.Ready()
	if got, want := drain(t, w, dir), "w:old/beside w:old/src/ignored/deep/f"; got != want {
		t.Errorf("with new roots: got %q, want %q", got, want)
	}
	if slices.Contains(watchesIn(t, w, dir), "up/src") {
		t.Error("an old root is still watched")
	}
}

// Whatever is done between two drains, the events rebuild the tree, no change
// to a file goes untold, and just the directories that count are watched.
func TestEventsMirrorTheDisk(t *testing.T) {
	base := t.TempDir()
	w := start(t)
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(base, "")
		must(t, err)
		root := dir + "/root"
		w.Set([]string{root}, notIgnored)
		somePath := rapid.Custom(func(t *rapid.T) string {
			names := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "a", "b", "ignored"}), 0, 3).Draw(t, "names")
			return filepath.Join(dir, rapid.SampledFrom([]string{"root", "root", "out"}).Draw(t, "top"), filepath.Join(names...))
		})
		mirror, writes := map[string]string{}, 0
		for range rapid.IntRange(1, 6).Draw(t, "drains") {
			for range rapid.IntRange(1, 8).Draw(t, "operations") {
				// Many fail, which is as good.
				switch path := somePath.Draw(t, "path"); rapid.IntRange(0, 4).Draw(t, "operation") {
				case 0:
					_ = os.MkdirAll(path, 0o755)
				case 1, 2:
					writes++
					_ = os.MkdirAll(filepath.Dir(path), 0o755)
					_ = os.WriteFile(path, []byte(strconv.Itoa(writes)), 0o644)
				case 3:
					_ = unix.Rename(path, somePath.Draw(t, "to"))
				case 4:
					_ = os.RemoveAll(path)
				}
			}
			events, err := w.Drain()
			must(t, err)
			for _, e := range events {
				if content, _ := os.ReadFile(e.Path); e.Op == Removed {
					delete(mirror, e.Path)
				} else if strings.HasPrefix(e.Path, root) {
					mirror[e.Path] = string(content)
				}
			}
			disk, dirs := map[string]string{}, []string{"."}
			_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
				if err != nil || entry.IsDir() && !notIgnored(path) {
					return fs.SkipDir
				}
				content, _ := os.ReadFile(path)
				if disk[path] = string(content); entry.IsDir() {
					dirs = append(dirs, strings.TrimPrefix(path, dir+"/"))
				}
				return nil
			})
			if !maps.Equal(disk, mirror) {
				t.Fatalf("after %v: %s", events, cmp.Diff(disk, mirror))
			}
			if got := watchesIn(t, w, dir); !slices.Equal(got, dirs) {
				t.Fatalf("watched %v, want %v", got, dirs)
			}
		}
	})
}

func TestRecoversFromOverflow(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, "touch a b edited deleted")
	w := start(t, dir)
	text, err := os.ReadFile("/proc/sys/fs/inotify/max_queued_events")
	must(t, err)
	limit, err := strconv.Atoi(strings.TrimSpace(string(text)))
	must(t, err)
	for i := range limit + 1 { // By turns, or the kernel would merge them.
		must(t, os.Chmod(dir+"/"+"ab"[i%2:][:1], 0o600))
	}
	shell(t, dir, "echo x >> edited; rm deleted; mkdir new; touch new/f")
	if got, want := drain(t, w, dir), "+new +new/f -deleted t:a t:b t:edited"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	shell(t, dir, "echo x >> new/f")
	if got := drain(t, w, dir); got != "w:new/f" {
		t.Errorf("afterwards: got %q", got)
	}
}

// The limit is lowered in a user namespace, where it holds for nobody else.
func TestGoesOnAtTheWatchLimit(t *testing.T) {
	if os.Getenv("YOQ_TEST_IN_USERNS") == "" {
		cmd := exec.Command("/proc/self/exe", "-test.run", "^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "YOQ_TEST_IN_USERNS=1")
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  unix.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	dir := t.TempDir()
	shell(t, dir, "mkdir small; for i in $(seq 40); do mkdir -p big/$i; done; touch big/f small/f conf")
	must(t, os.WriteFile("/proc/sys/user/max_inotify_watches", []byte(strconv.Itoa(strings.Count(dir, "/")+10)), 0))

	var warnings []error
	w, err := New(func(err error) { warnings = append(warnings, err) })
	must(t, err)
	defer w.Close()
	w.Set([]string{dir + "/big", dir + "/small", dir + "/conf"}, notIgnored)
	shell(t, dir, "echo x | tee -a big/f small/f conf; mkdir big/more")
	if got, want := drain(t, w, dir), "+big/more w:big/f w:conf w:small/f"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0].Error(), "fs.inotify.max_user_watches") {
		t.Errorf("warnings: %v", errors.Join(warnings...))
	}
}

func TestResolve(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `mkdir -p a/b; ln -s a/b near; ln -s "$PWD/near/.." far; ln -s nowhere/x dangling; ln -s loop loop`)
	for path, want := range map[string]string{
		"a/b":        "a/b",
		"near/f":     "a/b/f near",
		"far/b":      "a/b far near",
		"dangling/y": "nowhere/x/y dangling",
		"loop":       "loop" + strings.Repeat(" loop", maxLinks),
	} {
		resolved, links := Resolve(dir + "/" + path)
		if got := strings.ReplaceAll(strings.Join(append([]string{resolved}, links...), " "), dir+"/", ""); got != want {
			t.Errorf("%s: got %q, want %q", path, got, want)
		}
	}
}
