package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/cgroup"
	"yoq/internal/proc"
	"yoq/runtime/internal/stage"
)

// Options are what a launch needs beyond the spec.
type Options struct {
	Supervision
	// CacheDir keeps compiled seccomp filters. It may be empty.
	CacheDir string
	// Stdin is ignored for a process with a terminal.
	Stdin Stdin
	// Init puts a PID 1 above the program, to reap orphans and pass on signals.
	Init bool
	// Idle has only that PID 1 and no program, until SIGTERM.
	Idle bool
	// Tied has the container killed when no session is left, as when the caller dies.
	Tied bool
	// Defaults fill in limits that the spec leaves out, where cgroups allow.
	Defaults specs.LinuxResources
}

// Supervision tells a supervisor what to do with output and with an exit.
type Supervision struct {
	// Log is where output is kept. With an empty Dir it is not.
	Log Log
	// Program, if set, is what the supervisor becomes when the container has
	// ended, unless the run directory was removed by then.
	Program   string
	Args, Env []string
}

// Launch is a container on its way to running. Call [Launch.Root] if need be,
// [Launch.Confine] and [Launch.Start], or else [Launch.Abort]. Each step
// overlaps with what the caller does next, such as connecting a network.
type Launch struct {
	*Container
	spec    *specs.Spec
	options Options
	stage   *stage.Stage
	init    *proc.Handle
	input   *os.File
}

// Prepare does work that the process's first [Fork] would otherwise do, for a
// caller that can overlap it with its own.
func Prepare() { stage.Prepare() }

// Fork creates a container's cgroups and namespaces, and starts mounting its
// root. dir is its run directory, and must be empty and private. The cgroups
// are named by the last element of Linux.CgroupsPath. After an error, call
// [Destroy].
func Fork(ctx context.Context, dir string, spec *specs.Spec, options Options) (_ *Launch, err error) {
	if err := validate(spec); err != nil {
		return nil, err
	}
	l := &Launch{Container: &Container{dir: dir}, spec: spec, options: options}
	l.state.Terminal = spec.Process.Terminal
	l.state.OpenStdin = options.Stdin == StdinOpen && !spec.Process.Terminal
	if l.state.Namespaces, err = namespacesOf(spec); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			l.Abort()
		}
	}()
	if err := l.startStage(); err != nil {
		return nil, err
	}
	if err := l.createCgroups(ctx); err != nil {
		return nil, err
	}
	if err := l.clone(); err != nil {
		return nil, explain(err)
	}
	var flags uint64
	if options.Tied {
		flags = stage.SuperviseTied
	}
	if err := l.supervise(l.stage, options.Supervision, flags); err != nil {
		return nil, err
	}
	return l, nil
}

func (l *Launch) startStage() error {
	var s streams
	defer s.closeInherited()
	err := s.openForSupervisor(l.dir, l.state.Terminal)
	if err == nil && !l.state.Terminal {
		err = s.openForInit(l.dir, l.options.Stdin)
	}
	l.input = s.input
	if err != nil {
		return err
	}
	l.stage, err = stage.Start(filepath.Base(l.dir), s.Files)
	return err
}

func (l *Launch) createCgroups(ctx context.Context) (err error) {
	name := filepath.Base(cmp.Or(l.spec.Linux.CgroupsPath, l.dir))
	if l.state.Cgroup, err = cgroup.Locate(ctx, name, l.stage.PID); err != nil {
		return err
	}
	var denied []cgroup.Device
	for _, d := range valueOf(l.spec.Linux.Resources).Devices {
		denied = append(denied, cgroup.Device{Major: *d.Major, Minor: *d.Minor})
	}
	if len(denied) > 0 {
		l.state.Cgroup = l.state.Cgroup.WithDevices(name)
	}
	// Recorded first, so that a crash leaves no cgroup that nothing names.
	if err := l.save(); err != nil {
		return err
	}
	if err := l.state.Cgroup.Create(); err != nil {
		return err
	}
	if len(denied) > 0 {
		if err := l.state.Cgroup.Deny(denied); err != nil {
			return &StartError{FailedSecurity, err}
		}
	}
	return l.state.Cgroup.Limit(valueOf(l.spec.Linux.Resources), l.options.Defaults)
}

func (l *Launch) clone() error {
	// The cgroup namespace is rooted where a process is when it is made, so it
	// comes after the v1 cgroups are joined.
	flags := l.state.Namespaces
	cloned, err := l.stage.Supervisor.Run(stage.Plan{{
		Code: stage.Clone, What: "create namespaces",
		Numbers: stage.Numbers{flags &^ unix.CLONE_NEWCGROUP}, Strings: []string{l.state.Cgroup.Unified},
	}})
	if err != nil {
		return err
	}
	// The supervisor reaps nothing yet, so the PID is certainly the child's.
	if l.state.Init, err = proc.Identify(cloned.Value); err != nil {
		return err
	}
	if l.init, err = l.state.Init.Open(); err != nil {
		return err
	}
	if err := errors.Join(
		writeIDMap(cloned.Value, "uid_map", l.spec.Linux.UIDMappings),
		writeIDMap(cloned.Value, "gid_map", l.spec.Linux.GIDMappings),
	); err != nil {
		return &StartError{FailedSecurity, err}
	}

	var plan stage.Plan
	planJoinV1(&plan, l.state.Cgroup)
	plan.Add(stage.Unshare, "create the cgroup namespace", stage.Numbers{flags & unix.CLONE_NEWCGROUP})
	planRoot(&plan, l.spec)
	return l.stage.Child.Submit(plan)
}

// planJoinV1 has the child move itself as a thread, which is the one migration
// that takes no global lock.
func planJoinV1(plan *stage.Plan, group cgroup.Group) {
	for _, dir := range group.V1Dirs() {
		plan.Add(stage.Write, "join cgroup "+dir, stage.Numbers{}, filepath.Join(dir, "tasks"), "0")
	}
}

func writeIDMap(pid int, file string, ranges []specs.LinuxIDMapping) error {
	var text strings.Builder
	for _, r := range ranges {
		fmt.Fprintln(&text, r.ContainerID, r.HostID, r.Size)
	}
	return os.WriteFile(fmt.Sprintf("/proc/%d/%s", pid, file), []byte(text.String()), 0)
}

// supervise records who supervises the container, and sets them to work.
func (c *Container) supervise(s *stage.Stage, how Supervision, flags uint64) (err error) {
	if c.state.Supervisor, err = proc.Identify(s.PID); err != nil {
		return err
	}
	if err := c.save(); err != nil {
		return err
	}
	var plan stage.Plan
	if err := how.Log.plan(&plan); err != nil {
		return err
	}
	if how.Program != "" {
		command := slices.Concat([]string{how.Program}, how.Args, how.Env)
		plan.Add(stage.OnExit, "set the exit command", stage.Numbers{uint64(len(how.Args))}, command...)
	}
	if !c.state.Terminal {
		flags |= stage.SupervisePipes
	}
	plan.Add(stage.Supervise, "supervise", stage.Numbers{flags | stage.SuperviseContainer}, c.state.Cgroup.OOMCounter())
	_, err = s.Supervisor.Run(plan)
	return err
}

// Root waits for the root filesystem and opens it, with nothing mounted inside
// yet. The caller closes it, and may amend the spec's process, mounts and
// seccomp profile from what it finds there.
func (l *Launch) Root() (*os.File, error) {
	mounted, err := l.stage.Child.Await()
	if err == nil && mounted.File == nil {
		err = errors.New("the root can be opened only once, before Confine")
	}
	return mounted.File, explain(err)
}

// Confine starts on the other mounts, and on giving up privilege.
func (l *Launch) Confine() error {
	root, err := l.stage.Child.Await()
	if err != nil {
		return explain(err)
	}
	closeAll(root.File)

	var plan stage.Plan
	if l.spec.Hostname != "" {
		plan.Add(stage.Hostname, "set the hostname", stage.Numbers{}, l.spec.Hostname)
	}
	if err := planMounts(&plan, l.spec, l.state.Cgroup); err != nil {
		return err
	}
	// Sent apart, so that the child mounts while we find the filter.
	if err := l.stage.Child.Submit(plan); err != nil {
		return err
	}
	filter, err := filterFor(l.spec.Linux.Seccomp, l.options.CacheDir)
	if err != nil {
		return &StartError{FailedSecurity, err}
	}
	raiseHardLimits(l.PID(), l.spec.Process.Rlimits)
	plan = nil
	if err := planProcess(&plan, l.spec.Process, filter, l.options.Stdin != NoStdin); err != nil {
		return err
	}
	if err := l.stage.Child.Submit(plan); err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(l.dir, filterFile), stateVersion, filter)
}

// Filesystem waits for the mounts and opens the root as the program would see
// it. It serves to reach a container's files without running it: only
// [Launch.Abort] may follow.
func (l *Launch) Filesystem() (*os.File, error) {
	confined, err := l.stage.Child.Await()
	if err != nil {
		return nil, explain(err)
	}
	closeAll(confined.File)
	return l.Open("root")
}

// Hold has the supervisor keep a copy of file open; see [Container.Held].
func (l *Launch) Hold(file *os.File) error { return stage.Hold(l.stage.Supervisor.Conn, file) }

// Start runs the program. The session sees all of its output; close it to detach.
func (l *Launch) Start() (*Session, error) {
	plan := planExec(l.spec.Process, l.options.Init)
	if l.options.Idle {
		plan = stage.Plan{{Code: stage.Init, What: "start init", Numbers: stage.Numbers{1}}}
	}
	return startProgram(l.stage, l.init, l.input, plan)
}

// startProgram waits for the child to be confined, then has it exec.
func startProgram(s *stage.Stage, process *proc.Handle, input *os.File, exec stage.Plan) (*Session, error) {
	confined, err := s.Child.Await()
	if err != nil {
		return nil, explain(err)
	}
	terminal := confined.File
	if terminal != nil {
		err = stage.SetTerminal(s.Supervisor.Conn, terminal)
	}
	if err == nil {
		_, err = s.Child.Run(exec)
	}
	// A successful exec closes the channel.
	if !errors.Is(err, stage.ErrGone) {
		closeAll(terminal)
		return nil, explain(err)
	}
	_ = s.Child.Close()
	return &Session{conn: s.Supervisor.Conn, process: process, terminal: terminal, input: input}, nil
}

// Abort ends a launch that has not started, and waits for its process to go.
// Call [Destroy] next.
func (l *Launch) Abort() {
	closeAll(l.input)
	if l.init != nil {
		_ = l.init.Signal(unix.SIGKILL)
		_ = l.init.Wait(context.Background())
		_ = l.init.Close()
	}
	if l.stage != nil {
		l.stage.Close()
	}
}
