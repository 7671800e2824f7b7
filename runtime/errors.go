package runtime

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"yoq/internal/proc"
	"yoq/runtime/internal/stage"
)

// ErrNotRunning reports that a container's process has ended.
var ErrNotRunning = proc.ErrDead

// Failure says which part of a start failed. Its value is the exit status that
// a command should give.
type Failure int

// The failures.
const (
	FailedRoot     Failure = 120
	FailedBind     Failure = 121
	FailedMount    Failure = 122
	FailedSecurity Failure = 123
	FailedOther    Failure = 125
	NotExecutable  Failure = 126
	NotFound       Failure = 127
)

// StartError reports that a program was never started.
type StartError struct {
	Failure Failure
	Err     error
}

func (e *StartError) Error() string { return e.Err.Error() }
func (e *StartError) Unwrap() error { return e.Err }

// explain classifies a failed op, and adds the remedy where the errno hides it.
func explain(err error) error {
	var op *stage.OpError
	if !errors.As(err, &op) {
		return err
	}
	failure, hint := FailedOther, ""
	switch op.Op.Code {
	case stage.OverlayRoot, stage.BindRoot, stage.Pivot:
		failure, hint = FailedRoot, rootHints[op.Errno]
	case stage.Bind:
		failure, hint = FailedBind, mountHints[op.Errno]
	case stage.Mount, stage.Symlink, stage.Seal:
		failure, hint = FailedMount, mountHints[op.Errno]
	case stage.Mask, stage.ReadOnly, stage.Bound, stage.Capabilities, stage.Prctl, stage.Seccomp:
		failure = FailedSecurity
	case stage.User, stage.Groups:
		failure = FailedSecurity
		if op.Errno == unix.EINVAL {
			hint = "the id is not mapped; give yourself a wider range in /etc/subuid and /etc/subgid"
		}
	case stage.Rlimit:
		hint = "only root, with CAP_SYS_RESOURCE, may go above the hard limit that yoq itself runs under"
	case stage.Clone:
		hint = "`yoq doctor` checks that user namespaces and cgroups can be used"
	case stage.Exec:
		failure, hint = explainExec(op)
	}
	if hint != "" {
		err = fmt.Errorf("%w; %s", err, hint)
	}
	return &StartError{failure, err}
}

var rootHints = map[unix.Errno]string{
	unix.EINVAL: "the state directory must be on a filesystem that overlayfs can write to, such as ext4, xfs or btrfs; set YOQ_HOME to one",
	unix.ELOOP:  "its directories may not contain one another or pass through a symlink; keep YOQ_HOME outside the root directory",
	unix.E2BIG:  "overlayfs stacks at most 500 layers",
}

var mountHints = map[unix.Errno]string{
	unix.EXDEV:   "a symlink in the image leads the target to /, /proc or /sys; choose another target",
	unix.ELOOP:   "a symlink is in the way; choose another target or mend the image",
	unix.EISDIR:  "the source is a file and the target a directory; name the file in the target",
	unix.ENOTDIR: "the target, or a directory above it, is a file; choose another target",
	unix.EINVAL:  "check its options",
}

func explainExec(op *stage.OpError) (Failure, string) {
	switch {
	case op.Value == stage.ExecNoInterpreter:
		return NotFound, "the file is there but its interpreter is not: check its #! line, also for a CRLF ending, or its libc"
	case op.Errno == unix.ENOENT || op.Errno == unix.ENOTDIR:
		return NotFound, "executable not found in the container; check the name and the image's PATH"
	case op.Errno == unix.ENOEXEC:
		return NotExecutable, "a script needs a #! line, and a binary must be built for this machine"
	case op.Errno == unix.EACCES:
		return NotExecutable, "it must be a file with execute permission"
	}
	return NotExecutable, ""
}
