package view

import (
	"fmt"
	"io"
	"time"
)

func (c Core) targets() string { return fmt.Sprintf("%d/%d", c.Completed, len(c.Targets)) }
func (c Core) age() string     { return Since(time.Unix(c.Created, 0)) + " ago" }

// The listings of apps and their releases.
var (
	Apps = Listing[AppStatus]{[]string{"APP", "RELEASE", "STATUS", "ROLLOUT", "TARGETS", "SERVICES", "APPLIED", "PREVIOUS"}, func(s AppStatus) []string {
		state, previous := s.State, "-"
		if !s.Enabled {
			state = "down"
		}
		if s.Previous != nil {
			previous = s.Previous.ID
		}
		return []string{s.App, s.ReleaseID, string(s.Status), state, s.targets(), fmt.Sprint(s.Services), s.age(), previous}
	}}
	History = Listing[HistoryEntry]{[]string{"RELEASE", "TRIGGER", "STATUS", "TARGETS", "SNAPSHOT", "CREATED", "MESSAGE"}, func(e HistoryEntry) []string {
		trigger := string(e.Trigger)
		if e.Source != nil {
			trigger += " to " + *e.Source
		}
		return []string{e.ID, trigger, string(e.Status), e.targets(), shortDigest(e.Hash), e.age(), orDash(e.Message)}
	}}
	targets = Listing[Target]{[]string{"TARGET", "STATE", "REASON", "DETAIL"}, func(t Target) []string {
		name := t.Name
		if t.Replica > 0 {
			name = fmt.Sprintf("%s-%d", t.Name, t.Replica)
		}
		return []string{name, t.State, orDash((*string)(t.Reason)), t.Detail}
	}}
)

// Print writes an app's release, and its targets beneath.
func (s AppStatus) Print(w io.Writer) error {
	if err := Apps.Print(w, false, []AppStatus{s}); err != nil || len(s.Targets) == 0 {
		return err
	}
	if _, err := fmt.Fprintln(w); err != nil {
		return err
	}
	return targets.Print(w, false, s.Targets)
}
