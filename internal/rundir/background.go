package rundir

import (
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/userns"
)

// Background starts another yoq that may outlive this one, in the user's
// namespace: see [userns.Start] for existing. It shares no terminal, working
// directory or descriptor with us but the files given, from [userns.ExtraFD] on.
func (d Dir) Background(args []string, existing *os.File, files ...*os.File) error {
	log, err := d.OpenLog()
	if err != nil {
		return err
	}
	defer log.Close()
	// A pipe that the shell left us would otherwise stay open, and its reader wait.
	if err := unix.CloseRange(3, ^uint(0), unix.CLOSE_RANGE_CLOEXEC); err != nil {
		return os.NewSyscallError("close_range", err)
	}
	cmd := &exec.Cmd{
		Path: Executable(), Args: args, Dir: "/", Stderr: log, ExtraFiles: files,
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = userns.Start(cmd, existing)
	if cmd.Process != nil {
		go func() { _ = cmd.Wait() }()
	}
	return err
}

// Replaced reports whether another program has been put at this one's path.
func Replaced() bool {
	ours, ourErr := os.Stat("/proc/self/exe")
	installed, err := os.Stat(Executable())
	return ourErr == nil && err == nil && !os.SameFile(ours, installed)
}

// Executable names this program: by its path, so that an upgrade takes effect,
// unless that has gone.
func Executable() string {
	if path, err := os.Executable(); err == nil && unix.Access(path, unix.X_OK) == nil {
		return path
	}
	return "/proc/self/exe"
}
