// Package schedule says when a crontab(5) expression fires.
//
// When the clocks change, a schedule that names its hours still fires once: a
// time that is skipped comes at the end of the gap, and one that is repeated
// counts the first time. A schedule for every hour follows elapsed time.
package schedule

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
)

// Schedule is a set of minutes that never runs out.
type Schedule struct {
	// fields are matched against the wall clock written as UTC, which has no gaps or repeats.
	fields *cron.SpecSchedule
	zone   *time.Location
}

// Parse reads five fields, or a name such as @daily, in a zone such as
// Europe/Paris. The empty zone is the host's.
func Parse(expr, timezone string) (*Schedule, error) {
	zone, err := ParseZone(timezone)
	if err != nil {
		return nil, err
	}
	fields, err := parseFields(strings.Fields(strings.ToLower(expr)))
	if err != nil {
		return nil, fmt.Errorf(`bad schedule %.80q: %.100w; write minute, hour, day, month and weekday, `+
			`as in "30 2 * * mon-fri", or @hourly, @daily, @weekly, @monthly or @yearly`, expr, err)
	}
	fields.Location = time.UTC
	s := &Schedule{fields, zone}
	if s.nextOnWall(time.Unix(0, 0)).IsZero() {
		return nil, fmt.Errorf("schedule %.80q never fires; choose a day that its month has", expr)
	}
	return s, nil
}

// ParseZone looks a name up in the host's time zone database.
func ParseZone(name string) (*time.Location, error) {
	if name == "" {
		return time.Local, nil
	}
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil, fmt.Errorf("unknown time zone %.80q; write one like UTC or Europe/Paris, and check that tzdata is installed", name)
	}
	return zone, nil
}

func parseFields(fields []string) (*cron.SpecSchedule, error) {
	switch {
	case len(fields) == 1 && fields[0][0] == '@':
	case len(fields) != 5 || fields[0][0] == '@':
		return nil, errors.New("it is not five fields")
	case slices.ContainsFunc(fields, func(f string) bool { return slices.Contains(strings.Split(f, ","), "") }):
		return nil, errors.New("a list has an empty item")
	default:
		days := strings.Split(fields[4], ",")
		for i := range days {
			days[i] = sundayAsZero(days[i])
		}
		fields[4] = strings.Join(days, ",")
	}
	parsed, err := cron.ParseStandard(strings.Join(fields, " "))
	if err != nil {
		return nil, err
	}
	return parsed.(*cron.SpecSchedule), nil // Only @every, refused above, gives another type.
}

// sundayAsZero rewrites a weekday or a range that ends on the seventh day, which the library lacks.
func sundayAsZero(item string) string {
	span, stepText, stepped := strings.Cut(item, "/")
	firstText, last, _ := strings.Cut(span, "-")
	if item == "7" {
		return "0"
	} else if last != "7" && (last != "sun" || firstText == "sun" || firstText == "0") {
		return item
	}
	first, err := strconv.Atoi(firstText)
	if err != nil {
		first = slices.Index([]string{"sun", "mon", "tue", "wed", "thu", "fri", "sat"}, firstText)
	}
	step := 1
	if stepped {
		step, _ = strconv.Atoi(stepText)
	}
	if first < 0 || first > 7 || step < 1 {
		return item
	}
	var days []string
	for day := first; day <= 7; day += min(step, 8) {
		days = append(days, strconv.Itoa(day%7))
	}
	return strings.Join(days, ",")
}

// Next returns the first time after t at which the schedule fires.
func (s *Schedule) Next(t time.Time) time.Time {
	const allHours = 1<<24 - 1
	hourly := s.fields.Hour&allHours == allHours
	now := t.In(s.zone)
	passed := wallClock(now)
	if start, _ := now.ZoneBounds(); !hourly && !start.IsZero() {
		passed = later(passed, wallClock(start.Add(-time.Second)))
	}
	for { // through the spans in which the zone's offset is constant
		_, offset := now.Zone()
		next := later(now, s.nextOnWall(passed).Add(-time.Duration(offset)*time.Second))
		_, end := now.ZoneBounds()
		if !end.IsZero() && !end.After(now) { // Package time ends a leap year's last span a day early.
			end = end.Add(24 * time.Hour)
		}
		if end.IsZero() || next.Before(end) {
			return next.In(t.Location())
		}
		now = end
		if hourly {
			passed = wallClock(now).Add(-time.Second)
		}
	}
}

func (s *Schedule) nextOnWall(passed time.Time) time.Time {
	if next := s.fields.Next(passed); !next.IsZero() {
		return next
	}
	// The library looks five years ahead, and leap days can be eight apart.
	return s.fields.Next(passed.AddDate(4, 0, 0))
}

func wallClock(t time.Time) time.Time {
	_, offset := t.Zone()
	return t.UTC().Add(time.Duration(offset) * time.Second)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
