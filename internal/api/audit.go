package api

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"yoq/internal/state"
	"yoq/internal/view"
)

const (
	outcomeOK     = "ok"
	outcomeFailed = "failed"
	outcomeDenied = "denied"
)

// setTarget names what a request acts on. It is for names, never for values.
func setTarget(r *http.Request, target string) { callOf(r).target = target }

// audited leaves strangers out, as anyone could otherwise push every true entry out of the log.
func (c *call) audited() bool { return c.route.audit != "" && c.caller.name != "" }

// audit records what a token's holder tried to change.
func (s *Server) audit(r *http.Request, c *call, err error) {
	if !c.audited() {
		return
	}
	entry := state.AuditEntry{Time: time.Now(), Actor: c.caller.name, Action: c.route.audit, Target: clip(c.target), Outcome: outcomeOK}
	if err != nil && statusOf(err) == http.StatusForbidden {
		entry.Outcome = outcomeDenied
	} else if err != nil {
		entry.Outcome = outcomeFailed
	}
	entry.Outcome = cmp.Or(c.outcome, entry.Outcome)
	if err := c.db.Audit(context.WithoutCancel(r.Context()), entry); err != nil {
		s.log.Error("write the audit log", "error", err, "actor", entry.Actor, "action", entry.Action, "target", entry.Target, "outcome", entry.Outcome)
	}
}

// Audited records what a command has done, and passes on its error. A full disk
// must not make a failure of what has succeeded, so the entry may be lost.
func Audited(ctx context.Context, db *state.DB, action, target string, err error) error {
	entry := state.AuditEntry{Time: time.Now(), Actor: localActor, Action: action, Target: clip(target), Outcome: outcomeOK}
	if err != nil {
		entry.Outcome = outcomeFailed
	}
	_ = db.Audit(context.WithoutCancel(ctx), entry)
	return err
}

// DefaultAuditLimit is how many entries are listed unless more or fewer are asked for.
const DefaultAuditLimit = 50

func (s *Server) listAudit(w http.ResponseWriter, r *http.Request) error {
	limit, err := queryCount(r, "limit", DefaultAuditLimit)
	if err != nil {
		return err
	}
	entries, err := s.engine.DB().AuditLog(r.Context(), min(limit, 500))
	if err != nil {
		return err
	}
	return replyList(w, view.Map(entries, view.NewAuditEntry))
}
