package app

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"yoq/build"
	"yoq/image"
	"yoq/internal/cgroup"
	"yoq/internal/engine"
	"yoq/internal/fdpass"
	"yoq/internal/lock"
	"yoq/internal/rundir"
	"yoq/internal/state"
	"yoq/internal/userns"
	"yoq/internal/wait"
)

// A duty is work that goes on for as long as what is stored calls for it.
type duty func(context.Context) error

// retryAfter keeps a duty that ends at once from spinning.
const retryAfter = time.Second

// monitor does what apps need between commands: it probes containers, routes
// requests, renews certificates, fires crons and carries on releases. It keeps
// nothing that the next could not read.
type monitor struct {
	*Manager
	log     *slog.Logger
	running map[string]runningDuty
	routing *routing
	leaving atomic.Bool
}

type runningDuty struct {
	cancel context.CancelFunc
	ended  chan struct{}
}

// Monitor is the main of [engine.MonitorProcess]. It returns when it has nothing to do.
func Monitor(ctx context.Context, home string) error {
	unix.CloseOnExec(userns.ExtraFD)
	claim := os.NewFile(userns.ExtraFD, "claim")
	ctx, stop := signal.NotifyContext(ctx, unix.SIGTERM, unix.SIGINT)
	defer stop()
	log := slog.New(slog.NewTextHandler(os.Stderr, nil)).With("process", engine.MonitorProcess)
	if err := cgroup.Detach(ctx, engine.MonitorProcess); err != nil {
		log.Warn("the monitor will end with the session that started it", "error", err)
	}
	if _, err := os.Stat(home); err != nil { // It must stay gone.
		return err
	}
	e, err := engine.Open(ctx, home)
	if err != nil {
		return err
	}
	m := &monitor{
		Manager: New(e, logObserver{log}),
		log:     log,
		running: map[string]runningDuty{},
	}
	m.routing = newRouting(ctx, m.Manager, log)
	socket, err := fdpass.Listen(m.monitorSocket())
	if err != nil {
		return err
	}
	defer socket.Close()
	defer func() {
		m.resign(claim)
		m.routing.stop()
	}()
	go m.answer(ctx, socket)
	replaced := false
	for {
		err := e.Until(ctx, func() (bool, error) {
			if _, err := os.Stat(home); err != nil {
				return true, err
			}
			duties, err := m.duties(ctx)
			if replaced = rundir.Replaced(); err != nil && ctx.Err() == nil && m.routing.running() {
				log.Error("read what is stored", "error", err) // Ending would take the routes down.
				return replaced, nil
			}
			m.assign(ctx, duties)
			return len(duties) == 0 || replaced, err
		})
		m.dismiss()
		if err != nil {
			return ignoreCanceled(err)
		}
		// Whoever stored new work since our look may have seen the claim still held.
		if m.resign(claim); replaced {
			defer m.routing.outlast(ctx)
			return e.Monitor()
		}
		if duties, err := m.duties(ctx); err != nil || len(duties) == 0 {
			return err
		}
		if claim, err = e.ClaimMonitor(); errors.Is(err, lock.ErrHeld) {
			return nil
		} else if err != nil {
			return err
		}
		m.leaving.Store(false)
	}
}

func (m *monitor) resign(claim *os.File) {
	m.leaving.Store(true)
	_ = claim.Close()
}

func ignoreCanceled(err error) error {
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// duties lists the work by keys that change when it is to begin afresh.
func (m *monitor) duties(ctx context.Context) (map[string]duty, error) {
	containers, containersErr := m.db.Members(ctx, "", "")
	apps, appsErr := m.db.Apps(ctx)
	duties := map[string]duty{}
	for _, c := range containers {
		if c.Unfinished() && c.Config.Checked() {
			duties[fmt.Sprint("probe ", c.ID, " ", c.Started.UnixNano())] = func(ctx context.Context) error { return m.engine.CheckHealth(ctx, c) }
		}
	}
	if m.routing.wanted(ctx, apps) {
		duties["route"] = m.routing.follow
	}
	for _, app := range apps {
		if app.Enabled && app.Monitored {
			release := m.scheduled(ctx, app)
			duties["back up "+app.Name+" "+release] = func(ctx context.Context) error { return m.backUp(ctx, app.Name, release) }
		}
	}
	m.identityDuties(containers, duties)
	return duties, errors.Join(containersErr, appsErr, m.appDuties(ctx, apps, duties))
}

// appDuties adds those that are the same on a host and on a cluster.
func (m *monitor) appDuties(ctx context.Context, apps []state.App, duties map[string]duty) error {
	working, err := m.db.WorkingApps(ctx)
	for _, app := range working {
		duties["roll out "+app] = func(ctx context.Context) error {
			r, err := m.Current(ctx, app)
			// Its own command has the first right, as it shows the progress.
			if table, n := m.engine.Locks(claimLock, app); err != nil || table.Held(n) {
				return err
			}
			return m.carryOut(ctx, &r, func() bool { return false })
		}
	}
	for _, app := range apps {
		if app.Enabled && app.Monitored {
			release := m.scheduled(ctx, app)
			duties["fire the crons of "+app.Name+" "+release] = func(ctx context.Context) error { return m.fireCrons(ctx, app.Name, release) }
		}
	}
	return errors.Join(err, m.alertDuties(ctx, apps, duties), m.orderDuties(ctx, duties), m.jobDuties(ctx, duties))
}

func (m *monitor) assign(ctx context.Context, duties map[string]duty) {
	for key, d := range m.running {
		if duties[key] == nil {
			d.cancel()
		}
		select {
		case <-d.ended:
			delete(m.running, key)
		default:
		}
	}
	for key, do := range duties {
		if _, running := m.running[key]; running {
			continue
		}
		ctx, cancel := context.WithCancel(ctx)
		d := runningDuty{cancel, make(chan struct{})}
		m.running[key] = d
		go func() {
			defer m.site.Announce()
			defer close(d.ended)
			defer cancel()
			if err := do(ctx); err != nil && ctx.Err() == nil {
				m.log.Error(key, "error", err)
			}
			_ = wait.For(ctx, retryAfter)
		}()
	}
}

func (m *monitor) dismiss() {
	for _, d := range m.running {
		d.cancel()
	}
	for key, d := range m.running {
		<-d.ended
		delete(m.running, key)
	}
}

// logObserver is for work that no command is watching.
type logObserver struct{ log *slog.Logger }

// LogObserver returns an observer that logs warnings, and shows no progress.
func LogObserver(log *slog.Logger) Observer { return logObserver{log} }

func (o logObserver) Say(subject, message string) { o.log.Debug(subject + ": " + message) }
func (o logObserver) Warn(message string)         { o.log.Warn(message) }

func (logObserver) Building() (func(string, build.Event), func()) {
	return func(string, build.Event) {}, func() {}
}
func (logObserver) Pulling() (func(string) image.Options, func()) {
	return func(string) image.Options { return image.Options{} }, func() {}
}
