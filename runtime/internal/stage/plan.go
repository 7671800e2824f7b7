package stage

// #include "protocol.h"
import "C"

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"

	"yoq/internal/fdpass"
)

// Code names an op. protocol.h lists the arguments of each.
type Code uint32

// The ops.
const (
	Clone        Code = C.OP_CLONE
	Setns        Code = C.OP_SETNS
	Unshare      Code = C.OP_UNSHARE
	Write        Code = C.OP_WRITE
	Hostname     Code = C.OP_HOSTNAME
	OverlayRoot  Code = C.OP_OVERLAY_ROOT
	BindRoot     Code = C.OP_BIND_ROOT
	SendRoot     Code = C.OP_SEND_ROOT
	Mount        Code = C.OP_MOUNT
	Bind         Code = C.OP_BIND
	Mkdir        Code = C.OP_MKDIR
	Symlink      Code = C.OP_SYMLINK
	Mask         Code = C.OP_MASK
	ReadOnly     Code = C.OP_READONLY
	Seal         Code = C.OP_SEAL
	Pivot        Code = C.OP_PIVOT
	Chdir        Code = C.OP_CHDIR
	Stdio        Code = C.OP_STDIO
	Terminal     Code = C.OP_TERMINAL
	Rlimit       Code = C.OP_RLIMIT
	Prctl        Code = C.OP_PRCTL
	Umask        Code = C.OP_UMASK
	Bound        Code = C.OP_BOUND
	Groups       Code = C.OP_GROUPS
	User         Code = C.OP_USER
	Capabilities Code = C.OP_CAPABILITIES
	Seccomp      Code = C.OP_SECCOMP
	Init         Code = C.OP_INIT
	Exec         Code = C.OP_EXEC
	Log          Code = C.OP_LOG
	OnExit       Code = C.OP_ON_EXIT
	Supervise    Code = C.OP_SUPERVISE
)

// Flags and values of particular ops.
const (
	TargetExact        = C.TARGET_EXACT
	TargetInKernel     = C.TARGET_IN_KERNEL
	SupervisePipes     = C.SUPERVISE_PIPES
	SuperviseContainer = C.SUPERVISE_CONTAINER
	SuperviseAdopted   = C.SUPERVISE_ADOPTED
	SuperviseTied      = C.SUPERVISE_TIED
	ExecNoInterpreter  = C.EXEC_NO_INTERPRETER
)

// Numbers are an op's numeric arguments.
type Numbers [4]uint64

// Op is one thing for a stage to do.
type Op struct {
	Code    Code
	What    string // for an error message: "mount /proc"
	Numbers Numbers
	Strings []string
}

// Plan is a batch of ops.
type Plan []Op

// Add appends an op.
func (p *Plan) Add(code Code, what string, numbers Numbers, strings ...string) {
	*p = append(*p, Op{code, what, numbers, strings})
}

func (p Plan) encode() ([]byte, error) {
	order := binary.NativeEndian
	out := make([]byte, 8, 16<<10)
	for _, op := range p {
		size := 0
		for _, s := range op.Strings {
			// The filter is the one string that comes with its length.
			if op.Code != Seccomp && strings.ContainsRune(s, 0) {
				return nil, fmt.Errorf("%s: an argument or variable holds a NUL byte", op.What)
			}
			size += len(s) + 1
		}
		padding := -size & 7
		out = order.AppendUint32(out, uint32(op.Code))
		out = order.AppendUint32(out, uint32(len(op.Strings)))
		out = order.AppendUint64(out, uint64(size+padding))
		for _, n := range op.Numbers {
			out = order.AppendUint64(out, n)
		}
		for _, s := range op.Strings {
			out = append(append(out, s...), 0)
		}
		out = append(out, make([]byte, padding)...)
	}
	order.PutUint64(out, uint64(len(out)-8))
	return out, nil
}

// OpError reports the op at which a stage gave up.
type OpError struct {
	Op    Op
	Errno syscall.Errno
	Value int
}

func (e *OpError) Error() string { return e.Op.What + ": " + e.Errno.Error() }
func (e *OpError) Unwrap() error { return e.Errno }

// ErrGone reports that a stage closed its channel: it was killed, or it has
// executed the program.
var ErrGone = errors.New("the process ended during set-up")

// Channel carries plans to one process of a stage.
type Channel struct {
	*fdpass.Conn
	pending []Plan
}

// Submit sends a plan and does not wait for it.
func (c *Channel) Submit(plan Plan) error {
	batch, err := plan.encode()
	if err != nil {
		return err
	}
	// If the stage has failed already, Await finds out why.
	if _, err := c.Write(batch); err != nil && !errors.Is(err, syscall.EPIPE) && !errors.Is(err, syscall.ECONNRESET) {
		return err
	}
	c.pending = append(c.pending, plan)
	return nil
}

// Result is what a plan produced.
type Result struct {
	Value int
	File  *os.File
}

// Await waits for all submitted plans, and returns the result of the last.
func (c *Channel) Await() (Result, error) {
	var result Result
	for len(c.pending) > 0 {
		plan := c.pending[0]
		c.pending = slices.Delete(c.pending, 0, 1)

		var reply [3]int32 // struct reply
		if err := binary.Read(c, binary.NativeEndian, reply[:]); errors.Is(err, io.EOF) {
			return Result{}, ErrGone
		} else if err != nil {
			return Result{}, err
		}
		if failed := reply[0]; failed >= 0 {
			return Result{}, &OpError{plan[failed], syscall.Errno(reply[1]), int(reply[2])}
		}
		result = Result{int(reply[2]), c.Take()}
	}
	return result, nil
}

// Run submits a plan and waits for it.
func (c *Channel) Run(plan Plan) (Result, error) {
	if err := c.Submit(plan); err != nil {
		return Result{}, err
	}
	return c.Await()
}
