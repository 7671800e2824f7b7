package runtime

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// bundle returns a spec with a plain root directory, which borrows the host's programs.
func bundle(t *testing.T, script string) *specs.Spec {
	t.Helper()
	root := t.TempDir()
	mounts := []specs.Mount{{Destination: "/proc", Type: "proc"}, {Destination: "/dev", Type: "tmpfs"}}
	for _, dir := range []string{"/usr", "/bin", "/lib", "/lib64"} {
		if source, err := filepath.EvalSymlinks(dir); err == nil {
			mounts = append(mounts, specs.Mount{Source: source, Destination: dir, Options: []string{"rbind", "ro"}})
		}
	}
	shell, err := exec.LookPath("sh")
	check(t, err)
	ids := []specs.LinuxIDMapping{{Size: 1000}}
	return &specs.Spec{
		Root: &specs.Root{Path: root}, Hostname: "bundle", Mounts: mounts,
		Process: &specs.Process{Args: []string{shell, "-c", script}, Cwd: "/work", User: specs.User{UID: 7, GID: 8}, NoNewPrivileges: true},
		Linux: &specs.Linux{
			UIDMappings: ids, GIDMappings: ids, CgroupsPath: "yoq-test-" + filepath.Base(filepath.Dir(root)),
			Namespaces: []specs.LinuxNamespace{
				{Type: specs.UserNamespace}, {Type: specs.PIDNamespace}, {Type: specs.MountNamespace}, {Type: specs.UTSNamespace},
			},
		},
	}
}

func run(t *testing.T, spec *specs.Spec, options Options) (string, Exit, error) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "run")
	check(t, os.Mkdir(dir, 0o700))
	defer func() { check(t, Destroy(dir)) }()
	launch, err := Fork(t.Context(), dir, spec, options)
	if err != nil {
		return "", Exit{}, err
	}
	var session *Session
	if err = launch.Confine(); err == nil {
		session, err = launch.Start()
	}
	if err != nil {
		launch.Abort()
		return "", Exit{}, err
	}
	defer session.Close()
	var output strings.Builder
	exit, err := session.Copy(&output, &output)
	return output.String(), exit, err
}

func TestRunsASpec(t *testing.T) {
	output, exit, err := run(t, bundle(t, "echo $$ $(id -u):$(id -g) $(uname -n) $PWD; exit 3"), Options{})
	if err != nil || output != "1 7:8 bundle /work\n" || exit.Code != 3 {
		t.Errorf("printed %q, and ended with %+v, %v", output, exit, err)
	}
}

// The engine replaces a supervisor that hangs up, and would wait for ever for the lock of one that is only full.
func TestAFullSupervisorSaysSo(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "run")
	check(t, os.Mkdir(dir, 0o700))
	launch, err := Fork(t.Context(), dir, bundle(t, "true"), Options{})
	check(t, err)
	defer func() {
		launch.Abort()
		check(t, Destroy(dir))
	}()
	for range 63 { // The launch is a client too.
		session, err := launch.Attach()
		check(t, err)
		defer session.Close()
	}
	if _, err := launch.Attach(); !errors.Is(err, unix.EUSERS) {
		t.Errorf("got %v", err)
	}
}

func TestRefusesWhatItWouldIgnore(t *testing.T) {
	for name, change := range map[string]func(*specs.Spec){
		"hooks":    func(s *specs.Spec) { s.Hooks = new(specs.Hooks) },
		"AppArmor": func(s *specs.Spec) { s.Process.ApparmorProfile = "strict" },
		"cpuset":   func(s *specs.Spec) { s.Linux.Resources = &specs.LinuxResources{CPU: &specs.LinuxCPU{Cpus: "0"}} },
		"joining":  func(s *specs.Spec) { s.Linux.Namespaces[3].Path = "/proc/1/ns/uts" },
		"shared":   func(s *specs.Spec) { s.Mounts[2].Options = []string{"rbind", "rshared"} },
		"sysctl":   func(s *specs.Spec) { s.Linux.Sysctl = map[string]string{"net.ipv4.ip_forward": "1"} },
	} {
		spec := bundle(t, "true")
		change(spec)
		if _, _, err := run(t, spec, Options{}); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRefusesASymlinkInAHostPath(t *testing.T) {
	spec := bundle(t, "true")
	link := filepath.Join(t.TempDir(), "link")
	check(t, os.Symlink(spec.Root.Path, link))
	spec.Root.Path = link
	if _, _, err := run(t, spec, Options{}); !isFailure(err, FailedRoot) {
		t.Errorf("got %v", err)
	}
}

func isFailure(err error, want Failure) bool {
	start, ok := errors.AsType[*StartError](err)
	return ok && start.Failure == want
}

func TestDamagedFilterCacheIsRebuilt(t *testing.T) {
	options := Options{CacheDir: t.TempDir()}
	for range 2 {
		spec := bundle(t, "uname")
		spec.Linux.Seccomp = &specs.LinuxSeccomp{
			DefaultAction: specs.ActAllow, Syscalls: []specs.LinuxSyscall{{Names: []string{"uname"}, Action: specs.ActErrno}},
		}
		if output, _, err := run(t, spec, options); err != nil || !strings.Contains(output, "not permitted") {
			t.Fatalf("printed %q, %v", output, err)
		}
		cached, err := filepath.Glob(filepath.Join(options.CacheDir, "*"))
		if err != nil || len(cached) != 1 {
			t.Fatalf("the cache holds %v, %v", cached, err)
		}
		check(t, os.Truncate(cached[0], 40))
	}
}

func readLog(t *testing.T, log Log) string {
	t.Helper()
	reader := log.Reader()
	defer reader.Close()
	var text strings.Builder
	check(t, reader.Read(func(r Record) error {
		_, err := text.Write(r.Data)
		return err
	}))
	return text.String()
}

func TestLogGoesOnAfterATornRecord(t *testing.T) {
	log := Log{Dir: t.TempDir(), MaxSize: 1 << 20, MaxFiles: 1}
	say := func(word string) {
		_, _, err := run(t, bundle(t, "echo "+word), Options{Supervision: Supervision{Log: log}})
		check(t, err)
	}
	say("one")
	say("two")
	info, err := os.Stat(log.path(0))
	check(t, err)
	check(t, os.Truncate(log.path(0), info.Size()-2))
	say("three")
	if got := readLog(t, log); got != "one\nthree\n" {
		t.Errorf("the log has %q", got)
	}
}

// The first version of the format, which must stay readable.
const storedLog = "yoqlog1\n\x01\x00\x00\x00\x03\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00hi\n"

func FuzzLogReader(f *testing.F) {
	f.Add([]byte("\x02\x00\x00\x00\xff\xff\xff\xff"))
	f.Add(make([]byte, 40))
	f.Fuzz(func(t *testing.T, tail []byte) {
		log := Log{Dir: t.TempDir()}
		check(t, os.WriteFile(log.path(4), append([]byte(storedLog), tail...), 0o600))
		if got := readLog(t, log); !strings.HasPrefix(got, "hi\n") || len(got) > 3+len(tail) {
			t.Errorf("read %q", got)
		}
	})
}
