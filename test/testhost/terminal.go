package testhost

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"
)

// A Terminal is a pseudo-terminal with one command running in it.
type Terminal struct {
	host   *Host
	cmd    *exec.Cmd
	master *os.File
	screen []byte // everything the command has printed
	seen   int    // how much of it Expect has consumed
}

// StartInTerminal starts a [Host.Command] with a new controlling terminal.
func (h *Host) StartInTerminal(cmd *exec.Cmd, rows, columns uint16) *Terminal {
	h.t.Helper()
	blocking, tty, err := pty.Open()
	must(h.t, err)
	defer blocking.Close()
	defer tty.Close()

	// Read deadlines need a file that was non-blocking from the start.
	fd, err := unix.FcntlInt(blocking.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	must(h.t, errors.Join(err, unix.SetNonblock(fd, true), tty.Chown(h.UID(), -1)))
	term := &Terminal{host: h, cmd: cmd, master: os.NewFile(uintptr(fd), "pty")}
	h.t.Cleanup(func() { term.master.Close() })
	term.Resize(rows, columns)

	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, tty, tty
	cmd.Env = append(cmd.Env, "TERM=xterm")
	cmd.SysProcAttr.Setsid, cmd.SysProcAttr.Setctty = true, true
	must(h.t, cmd.Start())
	return term
}

// Type sends keys to the command.
func (term *Terminal) Type(keys string) {
	term.host.t.Helper()
	_, err := term.master.WriteString(keys)
	must(term.host.t, err)
}

// Resize changes the window, which sends SIGWINCH.
func (term *Terminal) Resize(rows, columns uint16) {
	term.host.t.Helper()
	must(term.host.t, pty.Setsize(term.master, &pty.Winsize{Rows: rows, Cols: columns}))
}

// Expect waits for output that matches pattern and follows the last match, and returns it.
func (term *Terminal) Expect(pattern string) string {
	term.host.t.Helper()
	expected := regexp.MustCompile(pattern)
	must(term.host.t, term.master.SetReadDeadline(time.Now().Add(Patience)))
	for buffer := make([]byte, 4096); ; {
		if match := expected.FindIndex(term.screen[term.seen:]); match != nil {
			start := term.seen + match[0]
			term.seen += match[1]
			return string(term.screen[start:term.seen])
		}
		n, err := term.master.Read(buffer)
		term.screen = append(term.screen, buffer[:n]...)
		if err != nil {
			term.host.t.Fatalf("no %q on the terminal (%v), which shows %q", pattern, err, term.screen)
		}
	}
}

// Wait returns the exit status, with all that the command printed as Stdout.
func (term *Terminal) Wait() Result {
	term.host.t.Helper()
	must(term.host.t, term.master.SetReadDeadline(time.Now().Add(Patience)))
	screen := bytes.NewBuffer(term.screen)
	if _, err := screen.ReadFrom(term.master); !errors.Is(err, unix.EIO) { // EIO is a hang-up.
		term.host.t.Fatalf("the terminal stays open (%v), and shows %q", err, screen)
	}
	status, err := ExitStatus(term.cmd.Wait())
	must(term.host.t, err)
	return Result{Status: status, Stdout: screen.String()}
}
