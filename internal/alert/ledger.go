package alert

import (
	"maps"
	"slices"
	"time"
)

// Notice tells of an alert. It is the body of a webhook's request.
type Notice struct {
	App       string  `json:"app"`
	Service   string  `json:"service"`
	Metric    Metric  `json:"metric"`
	Threshold float64 `json:"threshold"`
	// Current is nil if the alert resolved for want of anything to measure.
	Current  *float64 `json:"current"`
	Severity string   `json:"severity"`
	State    Phase    `json:"state"`
	// FiredAt, in Unix seconds, pairs the notice of an end with that of its beginning.
	FiredAt int64 `json:"fired_at"`
}

// A Ledger is all that must be kept of one service's alerts. Its methods leave
// the receiver as it was.
type Ledger struct {
	// Raised has those that are pending or firing.
	Raised map[Metric]Entry `json:"raised,omitempty"`
	// Outbox is to be delivered in order.
	Outbox []Delivery `json:"outbox,omitempty"`
}

// An Entry has enough to resolve an alert that the manifest no longer has.
type Entry struct {
	State   State  `json:"state"`
	Notice  Notice `json:"notice"`
	Webhook string `json:"webhook,omitempty"`
}

// A Delivery is a notice on its way.
type Delivery struct {
	Notice   Notice `json:"notice"`
	Webhook  string `json:"webhook"`
	Failures int    `json:"failures,omitempty"`
}

const (
	maxAttempts = 8
	maxOutbox   = 32
)

// Empty reports whether there is nothing to keep.
func (l Ledger) Empty() bool { return len(l.Raised)+len(l.Outbox) == 0 }

// Firing lists those that are, by metric.
func (l Ledger) Firing() (firing []Notice) {
	for _, metric := range slices.Sorted(maps.Keys(l.Raised)) {
		if e := l.Raised[metric]; e.State.Phase == Firing {
			firing = append(firing, e.Notice)
		}
	}
	return firing
}

func (l Ledger) clone() Ledger {
	raised := map[Metric]Entry{}
	maps.Copy(raised, l.Raised)
	return Ledger{raised, slices.Clone(l.Outbox)}
}

// Check returns the ledger after one check.
func (l Ledger) Check(c Config, readings Readings, now time.Time) Ledger {
	l = l.clone()
	for _, metric := range slices.Sorted(maps.Keys(c.Thresholds)) {
		var reading *float64
		if value, measured := readings[metric]; measured {
			reading = &value
		}
		last := l.Raised[metric]
		state, news := last.State.Step(c.Thresholds[metric], reading)
		if reading == nil && state.Phase != OK {
			reading = last.Notice.Current
		}
		e := Entry{State: state, Webhook: c.Webhook, Notice: Notice{
			App: c.App, Service: c.Service, Metric: metric, Threshold: c.Thresholds[metric], Current: reading,
			Severity: c.Severity, State: state.Phase, FiredAt: last.Notice.FiredAt,
		}}
		if news == Firing {
			e.Notice.FiredAt = now.Unix()
		}
		if news != "" {
			l.post(e, news)
		}
		if state.Phase == OK {
			delete(l.Raised, metric)
		} else {
			l.Raised[metric] = e
		}
	}
	return l
}

// Retire resolves the alerts that c does not have.
func (l Ledger) Retire(c Config) Ledger {
	l = l.clone()
	for _, metric := range slices.Sorted(maps.Keys(l.Raised)) {
		if _, watched := c.Thresholds[metric]; watched {
			continue
		}
		if e := l.Raised[metric]; e.State.Phase == Firing {
			e.Notice.Current = nil
			l.post(e, Resolved)
		}
		delete(l.Raised, metric)
	}
	return l
}

func (l *Ledger) post(e Entry, news Phase) {
	e.Notice.State = news
	if e.Webhook == "" {
		return
	}
	if len(l.Outbox) >= maxOutbox {
		l.shed()
	}
	l.Outbox = append(l.Outbox, Delivery{Notice: e.Notice, Webhook: e.Webhook})
}

// shed drops both notices of the oldest alert that is over, so that whoever
// gets the rest is not misled. The first notice may be on the wire, and stays.
func (l *Ledger) shed() {
	for i := 1; i < len(l.Outbox); i++ {
		begin := l.Outbox[i].Notice
		end := slices.IndexFunc(l.Outbox[i+1:], func(d Delivery) bool { return d.Notice.Metric == begin.Metric })
		if begin.State == Firing && end >= 0 {
			end += i + 1
			l.Outbox = slices.Concat(l.Outbox[:i], l.Outbox[i+1:end], l.Outbox[end+1:])
			return
		}
	}
}

// Attempted returns the ledger after an attempt at the first delivery, and
// whether that is to be tried again.
func (l Ledger) Attempted(mayRetry bool) (_ Ledger, again bool) {
	l = l.clone()
	l.Outbox[0].Failures++
	if mayRetry && l.Outbox[0].Failures < maxAttempts {
		return l, true
	}
	l.Outbox = l.Outbox[1:]
	return l, false
}
