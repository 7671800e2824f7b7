package runtime

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/cgroup"
	"yoq/internal/lock"
	"yoq/internal/proc"
	"yoq/runtime/internal/stage"
)

// What a run directory holds, besides the pipes and the exit file. A container
// may outlive the binary that started it, so the records are versioned.
const (
	stateVersion = 1
	stateFile    = "state.json"
	filterFile   = "seccomp.json"
	attachSocket = "attach"
)

type state struct {
	Init       proc.Identity `json:"init"`
	Supervisor proc.Identity `json:"supervisor"`
	Cgroup     cgroup.Group  `json:"cgroup"`
	Namespaces uint64        `json:"namespaces"`
	Terminal   bool          `json:"terminal"`
	OpenStdin  bool          `json:"open_stdin"`
}

// Container is one run of a container, which may have ended.
type Container struct {
	dir   string
	state state
}

// Load reads a run directory. If nothing was started there, the error is
// fs.ErrNotExist.
func Load(dir string) (*Container, error) {
	s, err := atomicfile.Read[state](filepath.Join(dir, stateFile), stateVersion)
	if err != nil {
		return nil, err
	}
	return &Container{dir, s}, nil
}

func (c *Container) save() error {
	return atomicfile.Write(filepath.Join(c.dir, stateFile), stateVersion, c.state)
}

// Destroy frees what an ended run still holds, and removes its directory. It
// can be repeated, from any point at which a launch or an earlier call died.
func Destroy(dir string) error {
	c, err := Load(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case c.Alive():
		return fmt.Errorf("process %d is still running", c.PID())
	default:
		if err := c.state.Cgroup.Remove(); err != nil {
			return err
		}
	}
	// A supervisor whose launch was aborted may yet be writing the exit file.
	if held, err := lock.Dir(dir); err == nil {
		defer held.Close()
	}
	return os.RemoveAll(dir)
}

// Supervised reports whether a supervisor has yet to record the exit. While it
// has, it holds a flock(2) on dir.
func Supervised(dir string) bool { return lock.DirHeld(dir) }

// PID returns the container's first process, as the host numbers it.
func (c *Container) PID() int { return c.state.Init.PID }

// Alive reports whether that process still runs.
func (c *Container) Alive() bool { return c.state.Init.Alive() }

// HasTerminal reports whether the container was started with a terminal.
func (c *Container) HasTerminal() bool { return c.state.Terminal }

// Open opens an entry of the first process's /proc directory, such as "root"
// or "ns/net".
func (c *Container) Open(entry string) (*os.File, error) { return c.state.Init.OpenEntry(entry) }

// Held opens the file that the supervisor was last asked to hold.
func (c *Container) Held() (*os.File, error) { return c.state.Supervisor.OpenEntry(stage.HeldEntry) }

// Signal sends sig to the first process.
func (c *Container) Signal(sig unix.Signal) error {
	init, err := c.state.Init.Open()
	if err != nil {
		return err
	}
	defer init.Close()
	if err := init.Signal(sig); err != nil {
		return err
	}
	if sig == unix.SIGKILL && c.Paused() { // v1's freezer holds even that back.
		return c.Resume()
	}
	return nil
}

// Wait returns once the first process has ended, and the supervisor, if there
// is one, has recorded it.
func (c *Container) Wait(ctx context.Context) error {
	init, err := c.state.Init.Open()
	if err == nil {
		defer init.Close()
		err = init.Wait(ctx)
	}
	if err != nil && !errors.Is(err, ErrNotRunning) {
		return err
	}
	// The lock is on the directory that this run had, or else on a later
	// run's, which is not ours to wait for.
	dir, err := os.Open(c.dir)
	if err != nil {
		return nil
	}
	defer dir.Close()
	if now, err := Load(c.dir); err != nil || now.state.Init != c.state.Init {
		return nil
	}
	return lock.AwaitRelease(dir)
}

// Exit is how a process ended.
type Exit struct {
	// Code is the exit status, or 128 plus the signal's number. It is
	// [UnknownExit] if no supervisor saw it.
	Code      int
	OOMKilled bool
	Time      time.Time
}

// UnknownExit is the code of a process whose end nobody saw.
const UnknownExit = 255

func parseExit(record []byte) Exit {
	var e struct {
		Code      int   `json:"code"`
		OOMKilled bool  `json:"oom_killed"`
		Time      int64 `json:"time"`
	}
	if json.Unmarshal(record, &e) != nil {
		return Exit{Code: UnknownExit, Time: time.Now()}
	}
	if e.Code < 0 {
		e.Code = UnknownExit
	}
	return Exit{e.Code, e.OOMKilled, time.Unix(0, e.Time)}
}

// ExitOf says how the run in dir ended. Call it after [Container.Wait].
func ExitOf(dir string) Exit {
	record, _ := os.ReadFile(filepath.Join(dir, stage.ExitFile))
	return parseExit(record)
}

// Pause stops all the container's processes.
func (c *Container) Pause() error { return c.state.Cgroup.Freeze() }

// Resume undoes [Container.Pause].
func (c *Container) Resume() error { return c.state.Cgroup.Thaw() }

// Paused reports whether the container is paused.
func (c *Container) Paused() bool { return c.state.Cgroup.Frozen() }

// CgroupID returns the kernel's id for the container's v2 cgroup, or 0 if it has none.
func (c *Container) CgroupID() uint64 {
	var st unix.Stat_t
	if unix.Stat(c.state.Cgroup.Unified, &st) != nil {
		return 0
	}
	return st.Ino
}

// Adopt gives a running container whose supervisor has died a new one.
// terminal is its pty master, if it has one. The session takes no input, and
// sees the output that has waited since.
func (c *Container) Adopt(ctx context.Context, how Supervision, terminal *os.File) (*Session, error) {
	init, err := c.state.Init.Open()
	if err != nil {
		return nil, err
	}
	session := &Session{process: init}
	s := streams{Files: stage.Files{Target: init.File}}
	defer s.closeInherited()
	var supervisor *stage.Stage
	if err = s.openForSupervisor(c.dir, c.state.Terminal); err == nil {
		supervisor, err = stage.Start(filepath.Base(c.dir), s.Files)
	}
	if err == nil {
		_ = supervisor.Child.Close()
		session.conn = supervisor.Supervisor.Conn
		err = errors.Join(c.supervise(supervisor, how, stage.SuperviseAdopted), c.state.Cgroup.Admit(ctx, supervisor.PID))
	}
	if err == nil && terminal != nil {
		err = stage.SetTerminal(session.conn, terminal)
	}
	if err != nil {
		session.Close()
		return nil, err
	}
	return session, nil
}
