package keeper

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/cgroup"
	"yoq/internal/crash"
	"yoq/internal/fdpass"
	"yoq/internal/lock"
	"yoq/internal/rundir"
	"yoq/internal/userns"
)

// linger is how long an idle keeper waits, so that a run of commands shares one.
const linger = time.Minute

// Serve is the keeper's main. It returns when idle, or on SIGTERM.
func Serve() error {
	turn, ready := os.NewFile(userns.ExtraFD, "start lock"), os.NewFile(userns.ExtraFD+1, "ready")
	unix.CloseOnExec(userns.ExtraFD)
	unix.CloseOnExec(userns.ExtraFD + 1)
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM, unix.SIGINT)
	defer stop()

	dir, err := rundir.Open()
	if err != nil {
		return err
	}
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	if err := cgroup.Detach(ctx, ProcessName); err != nil {
		log.Warn("the keeper will end with the session that started it", "error", err)
	}
	s, err := newServices(dir, log)
	if err != nil {
		return err
	}
	if err := os.WriteFile(dir.KeeperPID(), fmt.Appendln(nil, os.Getpid()), 0o600); err != nil {
		return err
	}
	s.recover()
	crash.Point("keeper.recovered")
	listener, err := fdpass.Listen(dir.KeeperSocket())
	if err != nil {
		return err
	}
	_, _ = ready.Write([]byte{0}) // The starter may have gone.
	closeFile(ready)
	closeFile(turn)

	serveUntilIdle(ctx, listener, s)

	// A command that finds us gone waits here, so its keeper does not build
	// while we demolish.
	if turn, err = lock.Dir(string(dir)); err == nil {
		defer turn.Close()
	}
	_ = os.Remove(dir.KeeperPID())
	return errors.Join(listener.Close(), s.close())
}

// serveUntilIdle counts a connection as use even if it says nothing: a rootless
// command holds one for as long as it runs.
func serveUntilIdle(ctx context.Context, listener *net.UnixListener, s *services) {
	opened, closed := make(chan *net.UnixConn), make(chan struct{})
	go func() {
		for {
			conn, err := listener.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				s.log.Error("accept", "error", err)
				time.Sleep(time.Second) // out of descriptors, most likely
				continue
			}
			opened <- conn
		}
	}()

	idle := time.NewTimer(linger)
	for clients := 0; ; idle.Reset(linger) {
		select {
		case conn := <-opened:
			clients++
			go func() {
				answer(fdpass.Wrap(conn), s)
				closed <- struct{}{}
			}()
		case <-closed:
			clients--
		case <-idle.C:
			if clients == 0 && len(liveContainers(s.dir)) == 0 {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}

func answer(conn *fdpass.Conn, s *services) {
	defer conn.Close()
	var req request
	if json.NewDecoder(conn).Decode(&req) != nil {
		return
	}
	crash.Point("keeper." + string(req.Op))
	var resp response
	var file *os.File
	var err error
	switch req.Op {
	case opSync:
		file, err = s.sync(req.Container)
	case opForget:
		err = s.forget(req.Container)
	case opKeepTerminal:
		s.keepTerminal(req.Container, conn.Take())
	case opTerminal:
		file = s.terminal(req.Container)
	case opStatus:
		resp.Network = s.status()
	default:
		err = fmt.Errorf("the running keeper is too old to %s; end process %d, which stops no container", req.Op, os.Getpid())
	}
	if err != nil {
		resp.Error = err.Error()
	}
	if line, err := json.Marshal(resp); err == nil {
		_ = conn.Send(append(line, '\n'), file) // The client may have gone.
	}
}
