package schedule

import (
	"fmt"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"pgregory.net/rapid"
)

func TestNext(t *testing.T) {
	const layout = "2006-01-02T15:04Z07:00"
	for _, test := range []struct{ expr, zone, times string }{
		{"*/20 * * * *", "UTC", "2030-01-01T00:20Z 2030-01-01T00:40Z 2030-01-01T01:00Z"},
		{"@daily", "Asia/Kolkata", "2030-01-01T00:00Z 2030-01-02T00:00+05:30"},
		{"0 0 * * 7", "UTC", "2030-01-01T00:00Z 2030-01-06T00:00Z 2030-01-13T00:00Z"},
		{"0 0 * * SAT-SUN", "UTC", "2030-01-01T00:00Z 2030-01-05T00:00Z 2030-01-06T00:00Z 2030-01-12T00:00Z"},
		{"0 0 * * 3-7/2", "UTC", "2030-01-01T00:00Z 2030-01-02T00:00Z 2030-01-04T00:00Z 2030-01-06T00:00Z 2030-01-09T00:00Z"},
		{"0 0 3 * mon", "UTC", "2030-01-01T00:00Z 2030-01-03T00:00Z 2030-01-07T00:00Z"},
		{"0 0 29 2 *", "Europe/Paris", "2096-03-01T00:00Z 2104-02-29T00:00+01:00"},
		{"0 12 * * *", "Europe/Paris", "2040-12-30T12:00+01:00 2040-12-31T12:00+01:00 2041-01-01T12:00+01:00"},
		// The clocks go forward, and then back.
		{"15,30 2 * * *", "Europe/Paris", "2030-03-30T02:30+01:00 2030-03-31T03:00+02:00 2030-04-01T02:15+02:00"},
		{"30 * * * *", "Europe/Paris", "2030-03-31T01:30+01:00 2030-03-31T03:30+02:00"},
		{"30 2 * * *", "Europe/Paris", "2030-10-26T02:30+02:00 2030-10-27T02:30+02:00 2030-10-28T02:30+01:00"},
		{"30 2 * * *", "Europe/Paris", "2030-10-27T02:10+01:00 2030-10-28T02:30+01:00"},
		{"@hourly", "Europe/Paris", "2030-10-27T02:00+02:00 2030-10-27T02:00+01:00 2030-10-27T03:00+01:00"},
		{"@daily", "America/Sao_Paulo", "2018-11-03T00:00-03:00 2018-11-04T01:00-02:00 2018-11-05T00:00-02:00"},
	} {
		s, err := Parse(test.expr, test.zone)
		if err != nil {
			t.Fatal(err)
		}
		var last time.Time
		for text := range strings.FieldsSeq(test.times) {
			want, err := time.Parse(layout, text)
			if err != nil {
				t.Fatal(err)
			}
			if !last.IsZero() && !s.Next(last).Equal(want) {
				t.Errorf("%q in %s after %v: got %v, want %v", test.expr, test.zone, last, s.Next(last), want)
			}
			last = want
		}
	}
}

func TestDailyFiresOnceOnEveryDay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		zone := rapid.SampledFrom([]string{"Europe/London", "America/New_York", "Australia/Lord_Howe"}).Draw(t, "zone")
		s, err := Parse(fmt.Sprint(rapid.IntRange(0, 59).Draw(t, "minute"), rapid.IntRange(0, 3).Draw(t, "hour"), " * * *"), zone)
		if err != nil {
			t.Fatal(err)
		}
		at := time.Date(rapid.IntRange(2020, 2060).Draw(t, "year"), 1, 1, 12, 0, 0, 0, s.zone)
		for range 370 {
			want := time.Date(at.Year(), at.Month(), at.Day()+1, 0, 0, 0, 0, time.UTC).Format(time.DateOnly)
			if at = s.Next(at); at.Format(time.DateOnly) != want {
				t.Fatalf("fired at %v, want %s", at, want)
			}
		}
	})
}

func TestParseRefuses(t *testing.T) {
	for expr, want := range map[string]string{
		"": "five fields", "* * * *": "five fields", "0 * * * * *": "five fields", "@every 1h": "five fields", "@reboot": "bad schedule",
		"60 * * * *": "above maximum", "* * * * 8": "above maximum", "*/0 * * * *": "step", ", * * * *": "empty item",
		"TZ=UTC * * * *": "bad schedule", "0 0 30 2 *": "never fires", "0 0 31 4,6 *": "never fires",
	} {
		if _, err := Parse(expr, ""); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", expr, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("1-5/2 0,12 * feb 5-7")
	f.Fuzz(func(t *testing.T, expr string) {
		start := time.Date(2097, 1, 1, 0, 0, 0, 0, time.UTC)
		if s, err := Parse(expr, "UTC"); err == nil && !s.Next(start).After(start) {
			t.Errorf("next is %v", s.Next(start))
		}
	})
}
