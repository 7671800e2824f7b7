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

// Serve is the keeper's main. It returns when idle, on SIGTERM, or once it has
// handed over and its last connection has ended.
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

	srv := &server{services: s, left: make(chan struct{})}
	srv.duty, srv.leave = context.WithCancelCause(ctx)
	srv.serveUntilIdle(listener)
	wait, err := srv.shutDown(listener)
	stop()
	wait()
	return err
}

var errSucceeded = errors.New("a newer keeper is taking over")

// A server answers requests until its duty ends.
type server struct {
	*services
	duty  context.Context
	leave context.CancelCauseFunc
	left  chan struct{} // Closed once another keeper can start.
}

func (s *server) shutDown(listener *net.UnixListener) (wait func(), err error) {
	defer close(s.left)
	// A command that finds us gone waits here, so its keeper does not build
	// while we demolish.
	if turn, err := lock.Dir(string(s.dir)); err == nil {
		defer turn.Close()
	}
	_ = os.Remove(s.dir.KeeperPID())
	closeErr := listener.Close()
	wait, err = s.close(errors.Is(context.Cause(s.duty), errSucceeded))
	return wait, errors.Join(closeErr, err)
}

// serveUntilIdle counts a connection as use even if it says nothing: a rootless
// command holds one for as long as it runs.
func (s *server) serveUntilIdle(listener *net.UnixListener) {
	defer s.leave(nil)
	changes := make(chan int)
	count := func(delta int) {
		select {
		case changes <- delta:
		case <-s.duty.Done():
		}
	}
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
			count(+1)
			go func() {
				defer count(-1)
				s.answer(fdpass.Wrap(conn))
			}()
		}
	}()

	idle := time.NewTimer(linger)
	for clients := 0; ; idle.Reset(linger) {
		select {
		case delta := <-changes:
			clients += delta
		case <-idle.C:
			if clients == 0 && len(liveContainers(s.dir)) == 0 && !s.clustered() {
				return
			}
		case <-s.duty.Done():
			return
		}
	}
}

func (s *server) answer(conn *fdpass.Conn) {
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
	case opReload:
		err = s.reload()
	case opFollow:
		err = s.follow()
	case opMetrics:
		resp.Metrics, err = s.metrics()
	case opRelayed:
		resp.Relayed, err = s.relayed(req.Container)
	case opBlockIO:
		resp.BlockIO, err = s.blockIO()
	case opOccupancy:
		resp.Maps, err = s.occupancy()
	case opHandOver:
		s.leave(errSucceeded)
	default:
		err = fmt.Errorf("the running keeper is too old to %s; end process %d, which stops no container", req.Op, os.Getpid())
	}
	if s.duty.Err() != nil {
		<-s.left
		return // With no answer, the client asks our successor.
	}
	if err != nil {
		resp.Error = err.Error()
	}
	if line, err := json.Marshal(resp); err == nil {
		_ = conn.Send(append(line, '\n'), file) // The client may have gone.
	}
}
