package runtime

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"yoq/internal/fdpass"
	"yoq/internal/proc"
	"yoq/runtime/internal/stage"
)

// ErrSupervisorGone reports that a supervisor died before its process did.
var ErrSupervisorGone = errors.New("the supervisor was killed")

// Session is a connection to a running process's streams. Until it is closed,
// output that it does not read holds the process up.
type Session struct {
	conn     *fdpass.Conn
	process  *proc.Handle
	terminal *os.File
	input    *os.File
}

// Attach connects to the container's output from now on, and to its input if
// that is open. If the supervisor has no room for another client, the error is
// [unix.EUSERS].
func (c *Container) Attach() (_ *Session, err error) {
	s := new(Session)
	if s.process, err = c.state.Init.Open(); err != nil {
		return nil, err
	}
	if s.conn, err = fdpass.Dial(filepath.Join(c.dir, attachSocket)); err == nil {
		s.terminal, err = stage.AwaitHello(s.conn)
	}
	if err == nil && c.state.OpenStdin {
		s.input, err = fifo(c.dir, "stdin")
	}
	if err != nil {
		s.Close()
		if !c.Alive() {
			return nil, ErrNotRunning
		}
		return nil, fmt.Errorf("attach to the supervisor: %w", err)
	}
	return s, nil
}

// Terminal returns the pty master, which the session owns, or nil.
func (s *Session) Terminal() *os.File { return s.terminal }

// TakeTerminal is [Session.Terminal], but the caller owns the file from now on.
func (s *Session) TakeTerminal() *os.File {
	master := s.terminal
	s.terminal = nil
	return master
}

// Resize sets the size of the terminal, if there is one.
func (s *Session) Resize(rows, columns uint16) error {
	if s.terminal == nil {
		return nil
	}
	return s.onTerminal(func(fd int) error {
		return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: columns})
	})
}

// onTerminal avoids File.Fd, which could make the supervisor's reads block.
func (s *Session) onTerminal(use func(fd int) error) error {
	raw, err := s.terminal.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return errors.Join(err, useErr)
}

// HasInput reports whether the session can write to the process.
func (s *Session) HasInput() bool { return s.terminal != nil || s.input != nil }

// Write sends input to the process.
func (s *Session) Write(p []byte) (int, error) {
	switch {
	case s.terminal != nil:
		return s.terminal.Write(p)
	case s.input != nil:
		return s.input.Write(p)
	}
	return 0, errors.New("the process was started with no input")
}

// CloseInput ends an input of kind [StdinOnce].
func (s *Session) CloseInput() { closeAll(s.input) }

// Signal sends sig to the process.
func (s *Session) Signal(sig unix.Signal) error { return s.process.Signal(sig) }

// Hold has the supervisor keep a copy of file open; see [Container.Held].
func (s *Session) Hold(file *os.File) error { return stage.Hold(s.conn, file) }

// Copy passes on the output until the process ends, and says how it ended.
func (s *Session) Copy(stdout, stderr io.Writer) (Exit, error) {
	in, buffer := bufio.NewReader(s.conn), new(stage.FrameBuffer)
	for {
		frame, err := buffer.Read(in)
		switch {
		case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
			err = ErrSupervisorGone
		case frame.Kind == stage.Exit && err == nil:
			return parseExit(frame.Data), nil
		case frame.Kind == stage.Stdout && err == nil:
			_, err = stdout.Write(frame.Data)
		case frame.Kind == stage.Stderr && err == nil:
			_, err = stderr.Write(frame.Data)
		}
		if err != nil {
			return Exit{}, err
		}
	}
}

// Close detaches. It may be called during [Session.Copy], which then fails.
func (s *Session) Close() {
	closeAll(s.terminal, s.input, s.process.File)
	if s.conn != nil {
		_ = s.conn.Close()
	}
}
