package runtime

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"yoq/internal/fdpass"
	"yoq/internal/lock"
	"yoq/runtime/internal/stage"
)

// Stdin says where the input of a process without a terminal comes from.
type Stdin int

const (
	// NoStdin is /dev/null.
	NoStdin Stdin = iota
	// StdinOnce is written by the starting [Session], and ends when it closes.
	StdinOnce
	// StdinOpen is written by any Session, and never ends.
	StdinOpen
)

// streams are the files that a stage inherits, and the input that we keep.
type streams struct {
	stage.Files
	input *os.File
}

// closeInherited closes our copies once the stage has its own.
func (s *streams) closeInherited() {
	closeAll(s.Stdin, s.Stdout, s.Stderr, s.ReadStdout, s.ReadStderr, s.Listener, s.Dir)
}

func closeAll(files ...*os.File) {
	for _, f := range files {
		if f != nil {
			_ = f.Close()
		}
	}
}

// pipe makes a pipe that any user in the container can reopen as /dev/stdout.
func pipe() (r, w *os.File, err error) {
	if r, w, err = os.Pipe(); err != nil {
		return nil, nil, err
	}
	return r, w, r.Chmod(0o666)
}

// fifo opens a named pipe for both reading and writing. A container that holds
// its output so gets no SIGPIPE when its supervisor dies, and another
// supervisor can open it by name.
func fifo(dir, name string) (*os.File, error) {
	path := filepath.Join(dir, name)
	if err := unix.Mkfifo(path, 0o600); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, &fs.PathError{Op: "mkfifo", Path: path, Err: err}
	}
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return f, f.Chmod(0o666) // as in pipe; the directory keeps others out
}

// openForSupervisor locks dir and opens what a container's supervisor reads.
func (s *streams) openForSupervisor(dir string, terminal bool) (err error) {
	if s.Dir, err = lock.Dir(dir); err != nil {
		return err
	}
	listener, err := fdpass.Listen(filepath.Join(dir, attachSocket))
	if err != nil {
		return err
	}
	defer listener.Close()
	if s.Listener, err = listener.File(); err != nil || terminal {
		return err
	}
	var outErr, errErr error
	s.ReadStdout, outErr = fifo(dir, "stdout")
	s.ReadStderr, errErr = fifo(dir, "stderr")
	return errors.Join(outErr, errErr)
}

// openForInit opens the container's own ends.
func (s *streams) openForInit(dir string, stdin Stdin) error {
	var inErr, outErr, errErr error
	s.Stdout, outErr = fifo(dir, "stdout")
	s.Stderr, errErr = fifo(dir, "stderr")
	switch stdin {
	case StdinOnce:
		s.Stdin, s.input, inErr = pipe()
	case StdinOpen:
		if s.Stdin, inErr = fifo(dir, "stdin"); inErr == nil {
			s.input, inErr = fifo(dir, "stdin")
		}
	}
	return errors.Join(inErr, outErr, errErr)
}

// openForExec opens plain pipes: an exec'd process is never adopted.
func (s *streams) openForExec(stdin bool) error {
	var inErr, outErr, errErr error
	s.ReadStdout, s.Stdout, outErr = pipe()
	s.ReadStderr, s.Stderr, errErr = pipe()
	if stdin {
		s.Stdin, s.input, inErr = pipe()
	}
	return errors.Join(inErr, outErr, errErr)
}
