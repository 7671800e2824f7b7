package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"yoq/test/testhost"
)

// TestScript runs each script as root and rootless. docs/testing.md lists the
// commands, variables and conditions that scripts have beyond testscript's.
func TestScript(t *testing.T) {
	t.Parallel()
	files, err := filepath.Glob("testdata/*.txtar")
	if err != nil || len(files) == 0 {
		t.Fatalf("found no scripts: %v", err)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txtar"), func(t *testing.T) {
			// A loader makes a third mode, beside rootless without one.
			config, inModes := hostFor(t, file), testhost.Both
			if config.Loader {
				inModes = testhost.AllModes
			}
			inModes(t, config, func(t *testing.T, h *testhost.Host) {
				testscript.Run(t, testscript.Params{
					Files:       []string{file},
					WorkdirRoot: h.Work,
					Setup:       func(env *testscript.Env) error { return setUp(h, env) },
					Condition:   func(name string) (bool, error) { return condition(h, name) },
					Cmds:        scriptCommands(h),
				})
			})
		})
	}
}

var hostLine = regexp.MustCompile(`(?m)^# host:(.*)$`)

// hostFor reads a script's line of the form "# host: offline delegated".
func hostFor(t *testing.T, file string) testhost.Config {
	script, err := os.ReadFile(file)
	check(t, err)
	var config testhost.Config
	traits := map[string]*bool{"delegated": &config.Delegated, "loader": &config.Loader, "no-subids": &config.NoSubIDs, "offline": &config.Offline}
	if line := hostLine.FindSubmatch(script); line != nil {
		for word := range strings.FieldsSeq(string(line[1])) {
			if traits[word] == nil {
				t.Fatalf("%s: a host cannot be %q", file, word)
			}
			*traits[word] = true
		}
	}
	return config
}

func condition(h *testhost.Host, name string) (bool, error) {
	switch name {
	case "root":
		return !h.Rootless, nil
	case "rootless":
		return h.Rootless, nil
	case "loader":
		return h.Rootless && h.Loader, nil
	case "bpf":
		return !h.Rootless || h.Loader, nil
	case "cgroup2":
		return testhost.CgroupV2(), nil
	}
	return false, fmt.Errorf("unknown condition %q", name)
}

func setUp(h *testhost.Host, env *testscript.Env) error {
	env.Vars = append(env.Vars, h.Env()...)
	for name, value := range map[string]string{
		"BUSYBOX":  testhost.Busybox,
		"CHECKOUT": h.Checkout,
		"DEBIAN":   testhost.Debian,
		"NGINX":    testhost.Nginx,
		"PYTHON":   testhost.Python,
		"REDIS":    testhost.Redis,
		"REGISTRY": testhost.RegistryAddr,
		"HOST_IP":  testhost.HostAddr,
		"WEB_IP":   testhost.WebAddr,
		"WEB_NAME": testhost.WebName,
		"RUNTIME":  h.Runtime,
		"UID":      fmt.Sprint(h.UID()),
	} {
		env.Setenv(name, value)
	}

	// testscript starts programs as root and here, so wrappers change user or host.
	bin := filepath.Join(h.Work, "bin")
	env.Setenv("PATH", bin+":"+h.Getenv("PATH"))
	asUser := fmt.Sprintf("setpriv --reuid %d --regid %[1]d --clear-groups", h.UID())
	wrappers := map[string]string{"as-user": asUser, "yoq": asUser + " " + h.Command("yoq").Path}
	if !h.Offline {
		wrappers["outside"] = strings.Join(h.OutsideCommand("env").Args, " ")
	}
	err := os.Mkdir(bin, 0o755)
	for name, command := range wrappers {
		err = errors.Join(err, os.WriteFile(filepath.Join(bin, name), []byte("#!/bin/sh\nexec "+command+` "$@"`+"\n"), 0o755))
	}

	return errors.Join(err, filepath.WalkDir(env.WorkDir, func(path string, _ fs.DirEntry, err error) error {
		return errors.Join(err, os.Lchown(path, h.UID(), h.UID()))
	}))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantMatch(t *testing.T, got, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(got) {
		t.Errorf("no match for %s in:\n%s", pattern, got)
	}
}
