package app

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/engine"
	"yoq/internal/fdpass"
	"yoq/internal/router"
	"yoq/internal/wait"
)

// Report is what only the monitor knows. It may come from an older or a newer
// one, so fields are added and never changed.
type Report struct {
	// Running is unset if there is no monitor.
	Running bool `json:"running"`
	// Leaving is set once another may take its place.
	Leaving bool               `json:"leaving,omitempty"`
	Probes  engine.ProbeCounts `json:"probes"`
	Router  router.Report      `json:"router"`
}

// report is called from any goroutine.
func (m *monitor) report() Report {
	if m.clustered {
		return Report{}
	}
	return Report{Running: true, Leaving: m.leaving.Load(), Router: m.routing.report(), Probes: m.engine.ProbeCounts()}
}

// A query is the one line that the monitor's socket is sent. The answer is a [Report].
type query struct {
	// Refresh has the router first catch up with what is stored.
	Refresh bool `json:"refresh,omitempty"`
	// TakeOver asks for the router's listeners, which come with the answer.
	TakeOver bool `json:"take_over,omitempty"`
}

// queryTime bounds the wait for a monitor that has been stopped by a signal.
const queryTime = 10 * time.Second

var errNoMonitor = errors.New("no monitor is running")

func (m *Manager) monitorSocket() string { return m.engine.RuntimeFile("monitor") }

// Report asks the monitor. It is empty if none runs.
func (m *Manager) Report(ctx context.Context) (Report, error) {
	report, err := m.ask(ctx, query{}, nil)
	if errors.Is(err, errNoMonitor) {
		return Report{}, nil
	}
	return report, err
}

// ask passes the connection to then, if that is set, once the answer is in.
func (m *Manager) ask(ctx context.Context, q query, then func(*fdpass.Conn)) (report Report, err error) {
	conn, err := fdpass.Dial(m.monitorSocket())
	if err == nil {
		defer conn.Close()
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		_ = conn.SetDeadline(time.Now().Add(queryTime))
		if err = json.NewEncoder(conn).Encode(q); err == nil {
			err = json.NewDecoder(conn).Decode(&report)
		}
	}
	switch {
	case err == nil && then != nil:
		then(conn)
	case err == nil:
	case ctx.Err() != nil:
		err = ctx.Err()
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED), errors.Is(err, unix.EPIPE), errors.Is(err, io.EOF):
		err = errNoMonitor
	default:
		err = fmt.Errorf("ask the monitor: %w; if that goes on, kill yoq-monitor, which stops no container", err)
	}
	return report, err
}

// answer serves the monitor's socket until that is closed.
func (m *monitor) answer(ctx context.Context, socket *net.UnixListener) {
	for {
		conn, err := socket.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			_ = wait.For(ctx, glance) // Descriptors may have run out.
			continue
		}
		go func() {
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(queryTime))
			var q query
			if json.NewDecoder(conn).Decode(&q) == nil {
				m.reply(ctx, fdpass.Wrap(conn), q)
			}
		}()
	}
}

func (m *monitor) reply(ctx context.Context, conn *fdpass.Conn, q query) {
	send := func(fds []int) {
		if text, err := json.Marshal(m.report()); err == nil {
			_ = conn.SendFDs(text, fds) // The client may have given up.
		}
	}
	if q.Refresh {
		_ = m.routing.refresh(ctx) // The duty logs the same error.
	}
	if q.TakeOver {
		m.routing.handOver(send)
	} else {
		send(nil)
	}
}
