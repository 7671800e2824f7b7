package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"strings"
	"sync"

	"yoq/internal/app"
	"yoq/internal/view"
	"yoq/manifest"
)

// parseSnapshot blames the request for any error.
func parseSnapshot(data []byte) (*manifest.App, error) {
	posted, err := manifest.ParseSnapshot(data)
	if bad, ok := errors.AsType[*manifest.Invalid](err); ok {
		const most = 20
		problems := view.Map(bad.Errors[:min(len(bad.Errors), most)], manifest.Problem.String)
		err = errors.New(strings.Join(problems, "\n"))
	}
	return posted, invalid(err)
}

func readSnapshot(r *http.Request) (*manifest.App, app.Options, error) {
	options, optionsErr := applyOptions(r)
	data, err := readJSON(r)
	if err := cmp.Or(optionsErr, err); err != nil {
		return nil, options, err
	}
	posted, err := parseSnapshot(data)
	if err == nil {
		posted.Inactive = r.URL.Query()["inactive"]
	}
	return posted, options, err
}

func (s *Server) dryRun(w http.ResponseWriter, r *http.Request) error {
	posted, options, err := readSnapshot(r)
	if err != nil {
		return err
	}
	diff, err := s.apps.Diff(r.Context(), posted, options)
	if err != nil {
		return invalid(err)
	}
	return reply(w, struct {
		app.Diff
		Warnings []string `json:"warnings,omitempty"`
	}{diff, view.Map(posted.Warnings, manifest.Problem.String)})
}

func (s *Server) apply(w http.ResponseWriter, r *http.Request) error {
	posted, options, err := readSnapshot(r)
	if err != nil {
		return err
	}
	return s.applySnapshot(w, r, posted, options)
}

func (s *Server) applySnapshot(w http.ResponseWriter, r *http.Request, posted *manifest.App, options app.Options) error {
	setTarget(r, posted.App)
	if err := callOf(r).caller.mayRun(posted.Snapshot, options.Sensitive); err != nil {
		return err
	}
	if s.cluster != nil {
		if err := checkReplicable(posted.Snapshot); err != nil {
			return err
		}
	}
	posted.Environment = map[string]string{}
	for _, secret := range posted.Secrets { // Only a token that may do everything has any.
		if value, set := os.LookupEnv(secret.Variable); set {
			posted.Environment[secret.Variable] = value
		}
	}
	return s.release(w, r, posted.Warnings, func(ctx context.Context, m *app.Manager) (app.Release, error) {
		return m.Apply(ctx, posted, options)
	})
}

// checkReplicable refuses a snapshot whose release would end the leader's term. An entry of the
// log has up to 32 MiB, and must hold the hex digits of a release and of one that it supersedes.
func checkReplicable(s manifest.Snapshot) error {
	const most = 7 << 20
	stored, err := json.Marshal(s) // Defaults and escapes can make it several times what was posted.
	if err == nil && len(stored) > most {
		return failf(http.StatusRequestEntityTooLarge, "the snapshot is over a cluster's limit of 7 MiB as it is stored; put large data in a volume or an image")
	}
	return err
}

// RollbackRequest chooses a release. With a Service, that one's earlier settings are printed.
type RollbackRequest struct {
	Release string `json:"release_id"`
	Print   bool   `json:"print"`
	Service string `json:"service,omitempty"`
}

func (s *Server) rollback(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[RollbackRequest](r)
	if err != nil {
		return err
	} else if asked.Service != "" {
		callOf(r).route.audit = "app_rollback_print"
		earlier, _, err := s.apps.EarlierService(r.Context(), r.PathValue("app"), asked.Service)
		return replyResult(w, earlier, invalid(err))
	}
	to, err := s.apps.RollbackTarget(r.Context(), r.PathValue("app"), asked.Release)
	if err != nil {
		return invalid(err)
	} else if asked.Print {
		callOf(r).route.audit = "app_rollback_print"
		return reply(w, to.Snapshot)
	}
	if err := callOf(r).caller.mayRun(to.Snapshot, to.Sensitive); err != nil {
		return err
	}
	return s.release(w, r, nil, func(ctx context.Context, m *app.Manager) (app.Release, error) { return m.Rollback(ctx, to) })
}

// release answers with a release's outcome, good or bad. Only shutdown cuts it
// short, and the monitor then carries on from the checkpoint.
func (s *Server) release(w http.ResponseWriter, r *http.Request, known []manifest.Problem, do func(context.Context, *app.Manager) (app.Release, error)) error {
	told := &warnings{Observer: app.LogObserver(s.log), all: view.Map(known, manifest.Problem.String)}
	release, err := do(s.life, s.apps.Telling(told))
	if release.ID == "" {
		return unusable(err)
	}
	setTarget(r, release.Snapshot.App+"/"+release.ID)
	if release.Status.Unfinished() {
		cause := errors.Join(err, s.apps.HandOver())
		if s.life.Err() != nil {
			callOf(r).outcome = outcomeOK
			return failf(http.StatusServiceUnavailable, "the server is stopping; release %s goes on in the background", release.ID)
		}
		return failf(http.StatusInternalServerError, "release %s goes on in the background: %w", release.ID, cause)
	}
	if err != nil {
		callOf(r).outcome = outcomeFailed
	}
	return reply(w, Outcome{view.NewReport(release), told.all})
}

// Outcome is that of a release, with what a command would have warned of.
type Outcome struct {
	view.Report
	Warnings []string `json:"warnings,omitempty"`
}

// unusable is [invalid] for an app that could not be begun. If it needs something that is missing, that is no 404.
func unusable(err error) error {
	if statusOf(err) == http.StatusNotFound {
		return failure{status: http.StatusBadRequest, cause: err}
	}
	return invalid(err)
}

// warnings keeps for the client what a command would print.
type warnings struct {
	app.Observer
	mu  sync.Mutex
	all []string
}

func (w *warnings) Warn(message string) {
	w.Observer.Warn(message)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.all = append(w.all, message)
}
