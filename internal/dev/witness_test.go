package dev

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"yoq/manifest"
)

const chatter = "while :; do echo tick; sleep 0.01; done"

func TestOwnWritesCauseNoLoop(t *testing.T) {
	for name, commands := range map[string][]string{
		"at each start":      {"date >> src/log; " + chatter},
		"a touch":            {"touch src/log; exec sleep 600"},
		"a rename":           {"date > out; mv out src/log; exec sleep 600"},
		"and exits":          {"date >> src/log"},
		"often":              {"while :; do date >> src/log; sleep 0.1; done"},
		"seldom":             {"while :; do sleep 0.7; date > src/log; done"},
		"held open":          {"exec 3>> src/$$.log; while :; do echo x >&3; sleep 0.1; done"},
		"new names":          {"date > $(mktemp -p src); exec sleep 600"},
		"new folders":        {"mkdir src/$$; date > src/$$/out.txt; exec sleep 600"},
		"two sharing a bind": {"date >> src/log; exec sleep 600", "exec sleep 600"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "mkdir src; touch src/log src/main.py")
			services := []manifest.Service{r.service("web", commands[0], "src:/src")}
			for _, command := range commands[1:] {
				services = append(services, r.service("other", command, "src:/src"))
			}
			r.start(services...)
			r.hear("itself, which is not taken for a change; add it to watch.ignore")
			// Two is usual. A busy machine spreads a write's steps apart, and each is then suspected alone.
			if calls := strings.Join(r.settle(), " "); strings.Count(calls, "restart web") > 10 {
				t.Errorf("calls: %s", calls)
			}
			r.locked(func() { r.said = nil })
			r.shell("echo x >> src/main.py")
			r.eventually("the save", func() bool { return r.count("web: src/main.py")+r.count("more changed") > 0 })
			r.eventually("the restart", func() bool { return slices.Contains(r.calls, "restart web") })
		})
	}
}

// The saves come just when a service's own write would.
func TestLosesNoSave(t *testing.T) {
	for name, save := range map[string]func(dir string, n int32) error{
		"in place": func(dir string, _ int32) error { return os.WriteFile(dir+"/src/f", []byte("x"), 0o644) },
		"new files": func(dir string, n int32) error {
			return os.WriteFile(fmt.Sprint(dir, "/src/", n, ".py"), []byte("x"), 0o644)
		},
		"appending": func(dir string, _ int32) error {
			f, err := os.OpenFile(dir+"/src/f", os.O_WRONLY|os.O_APPEND, 0)
			if err == nil {
				defer f.Close()
				_, err = f.WriteString("x")
			}
			return err
		},
		"renaming": func(dir string, _ int32) error {
			if err := os.WriteFile(dir+"/draft", []byte("x"), 0o644); err != nil {
				return err
			}
			return os.Rename(dir+"/draft", dir+"/src/f")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "mkdir src; echo x > src/f")
			var starts atomic.Int32
			r.onLine = func(line string) {
				if line == "started" && starts.Add(1) <= 20 {
					if err := save(r.dir, starts.Load()); err != nil {
						t.Error(err)
					}
				}
			}
			r.start(r.service("web", "echo started; "+chatter, "src:/src"))
			r.eventually("the last restart", func() bool { return starts.Load() > 20 })
		})
	}
}
