package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/internal/crash"
	"yoq/internal/proc"
	"yoq/test/testhost"
)

// An operation is a command, and the steps at which it can be interrupted.
type operation struct {
	steps   []string
	prepare func(*testhost.Host)
	command []string
	// finish shows that what the command was about can still be used, and removes it.
	finish func(*testing.T, *testhost.Host)
}

const (
	victim      = "victim"
	victimImage = testhost.RegistryAddr + "/victim"
)

var (
	exitSteps   = []string{"exit.recorded", "network.release", "exit.address", "exit.names", "exit.released"}
	victimFlags = []string{"--name", victim, "-p", "8081:80", "-v", "/bin", "--init", testhost.Busybox, "sleep", "600"}
)

func runVictim(h *testhost.Host) { h.Yoq(append([]string{"run", "-d"}, victimFlags...)...) }

func restartAndRemoveVictim(_ *testing.T, h *testhost.Host) {
	if h.Yoq("ps", "-aq", "--filter", "name="+victim) != "" {
		h.Yoq("restart", "-t", "0", victim)
		h.Yoq("exec", victim, "true") // from the volume, which must be whole
	}
	h.Yoq("rm", "-fv", victim)
}

var operations = map[string]operation{
	"pull": {
		steps: []string{
			"pull.manifest", "pull.claim", "pull.config", "pull.download", "pull.unpack", "pull.sync",
			"pull.blobs", "pull.layers", "pull.record", "pull.done", "pull.name",
		},
		prepare: func(*testhost.Host) {},
		command: []string{"pull", "-q", victimImage},
		finish: func(_ *testing.T, h *testhost.Host) {
			h.Yoq("run", "--rm", victimImage, "test", "-s", "/first", "-a", "-s", "/second")
			h.Yoq("rmi", victimImage)
		},
	},
	"run": {
		steps: []string{
			"run.row", "run.directories", "network.reserve", "run.address", "run.fork", "run.volume",
			"run.confine", "run.network", "run.start",
		},
		prepare: func(*testhost.Host) {},
		command: append([]string{"run", "-d"}, victimFlags...),
		finish:  restartAndRemoveVictim,
	},
	"stop": {
		// The steps after the exit are a race between the command and the
		// supervisor; TestSupervisorDiesCleaningUp has them.
		steps:   []string{"stop.marked", "stop.signalled", "stop.ended"},
		prepare: runVictim,
		command: []string{"stop", victim},
		finish:  restartAndRemoveVictim,
	},
	"rm": {
		steps:   append([]string{"rm.marked", "rm.killed", "rm.files"}, exitSteps[1:]...),
		prepare: runVictim,
		command: []string{"rm", "-f", victim},
		finish: func(t *testing.T, h *testhost.Host) {
			if left := h.Yoq("ps", "-aq", "--filter", "name="+victim); left != "" {
				t.Fatalf("the removal of %s was not finished", left)
			}
		},
	},
}

// atEveryStep has interrupt run the command of each operation, once for each step.
// Short of the full size, root and the ordinary user share the steps between them.
func atEveryStep(t *testing.T, interrupt func(t *testing.T, h *testhost.Host, step string, command []string)) {
	for name, op := range operations {
		t.Run(name, func(t *testing.T) {
			testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
				h.Registry.Put(victim, busyboxWith(t, h,
					compressed(t, archive(t, file("first", strings.Repeat("1", 1<<20)))), compressed(t, archive(t, file("second", "2")))))
				b := startBystander(t, h)
				for i, step := range op.steps {
					if !fullSize && h.Rootless != (i%2 == 0) {
						continue
					}
					t.Log("at", step)
					op.prepare(h)
					interrupt(t, h, step, op.command)
					h.CheckNoStrays()
					b.check()
					op.finish(t, h)
				}
				b.finish()
			})
		})
	}
}

func TestCommandDiesAtEveryStep(t *testing.T) {
	atEveryStep(t, func(t *testing.T, h *testhost.Host, step string, command []string) {
		dieAt(t, h, step, command...)
	})
}

// dieAt runs a command that must get as far as a step, and be killed there.
func dieAt(t *testing.T, h *testhost.Host, step string, command ...string) {
	t.Helper()
	cmd := h.Command("yoq", command...)
	cmd.Env = append(cmd.Env, crash.Variable+"="+step)
	if got := h.Try(cmd); got.Status != 128+int(unix.SIGKILL) {
		t.Fatalf("the command never reached %s: %+v", step, got)
	}
}

// pausedAt holds a command at a step while something else happens, and returns its exit status.
func pausedAt(t *testing.T, h *testhost.Host, step string, meanwhile func(), command ...string) int {
	cmd := h.Command("yoq", command...)
	cmd.Env, cmd.Stderr = append(cmd.Env, crash.PauseVariable+"="+step), t.Output()
	check(t, cmd.Start())
	h.Eventually(func() error {
		if stat, _ := proc.ReadStat(cmd.Process.Pid); stat.State != 'T' {
			return fmt.Errorf("the command has not stopped at %s", step)
		}
		return nil
	})
	meanwhile()
	check(t, cmd.Process.Signal(unix.SIGCONT))
	status, err := testhost.ExitStatus(cmd.Wait())
	check(t, err)
	return status
}

func killing(prefix string) func(*testing.T, *testhost.Host, string, []string) {
	return func(t *testing.T, h *testhost.Host, step string, command []string) {
		// A launch may lose its supervisor, but must then fail in good order.
		status := pausedAt(t, h, step, func() { killOnHost(h, prefix) }, command...)
		if status != 0 && (command[0] != "run" || status != 125) {
			t.Fatalf("after %s, the command exited with %d", step, status)
		}
	}
}

// killOnHost spares what runs in a container, such as yoq-init.
func killOnHost(h *testhost.Host, prefix string) {
	for _, p := range h.Find(prefix) {
		id, err := proc.Identify(p.PID)
		if err != nil || p.Contained {
			continue
		}
		_ = unix.Kill(p.PID, unix.SIGKILL) // It may have just exited.
		h.Eventually(func() error {
			if id.Alive() {
				return os.ErrExist
			}
			return nil
		})
	}
}

func TestSupervisorsDieAtEveryStep(t *testing.T) { atEveryStep(t, killing("yoq-supervisor")) }
func TestKeeperDiesAtEveryStep(t *testing.T)     { atEveryStep(t, killing("yoq-keeper")) }

func TestSupervisorDiesCleaningUp(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		b := startBystander(t, h)
		for _, step := range exitSteps {
			cmd := h.Command("yoq", "run", "-d", "--name", victim, "-p", "8081:80", testhost.Busybox, "sh", "-c", "echo last words; exit 7")
			cmd.Env = append(cmd.Env, crash.Variable+"="+step)
			id := h.Output(cmd)
			h.Eventually(func() error { return gone(h, "yoq-supervisor "+id, "yoq-exit") })
			h.CheckNoStrays()
			if got := inspected(h, victim, ".State.ExitCode") + " " + h.Yoq("logs", victim); got != "7 last words" {
				t.Errorf("after %s, status and log are %q", step, got)
			}
			h.Yoq("rm", victim)
		}
		b.finish()
	})
}

func gone(h *testhost.Host, prefixes ...string) error {
	for _, prefix := range prefixes {
		if found := h.Find(prefix); len(found) > 0 {
			return fmt.Errorf("still running: %v", found)
		}
	}
	return nil
}

func TestKeeperDiesServing(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		b := startBystander(t, h)
		for _, step := range []string{"keeper.recovered", "keeper.sync", "keeper.keep-terminal", "keeper.forget"} {
			killOnHost(h, "yoq-keeper")
			cmd := h.Command("yoq", "run", "--rm", "-t", testhost.Busybox, "true")
			cmd.Env = append(cmd.Env, crash.Variable+"="+step)
			if got := h.Try(cmd); !strings.Contains(got.Stderr, "keeper") {
				t.Errorf("with every keeper dying at %s: %+v", step, got)
			}
			h.Eventually(func() error { return gone(h, "yoq-exit") })
			killOnHost(h, "yoq-keeper")
			h.CheckNoStrays()
			b.check()
		}
		b.finish()
	})
}
