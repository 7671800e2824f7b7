// Package view shapes what the engine reports for people and for programs.
//
// The JSON forms are a promise: keys are added, and never changed or removed.
// The rows and the inspect documents have Docker's field names, so that
// templates written for Docker work.
package view

import (
	"fmt"
	"strings"
	"time"
	"unicode"
)

// Printable keeps text from an image or a container from steering a terminal,
// or breaking a table.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, s)
}

// Size spells a number of bytes in powers of 1000, as disks are measured.
func Size(bytes int64) string { return scale(float64(bytes), 1000, "B", "kB", "MB", "GB", "TB") }

// Memory spells a number of bytes in powers of 1024, as limits are given.
func Memory(bytes uint64) string { return scale(float64(bytes), 1024, "B", "KiB", "MiB", "GiB", "TiB") }

func scale(n, base float64, units ...string) string {
	for ; n >= base && len(units) > 1; units = units[1:] {
		n /= base
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", n), ".0") + units[0]
}

// Since says roughly how long ago t was.
func Since(t time.Time) string {
	const day = 24 * time.Hour
	d := time.Since(t)
	for _, unit := range []struct {
		name string
		size time.Duration
	}{
		{"years", 365 * day}, {"months", 30 * day}, {"weeks", 7 * day}, {"days", day},
		{"hours", time.Hour}, {"minutes", time.Minute}, {"seconds", time.Second},
	} {
		if d >= 2*unit.size {
			return fmt.Sprintf("%d %s", d/unit.size, unit.name)
		}
	}
	return "1 second"
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// shortDigest does not rely on the form of what a server has sent.
func shortDigest(digest string) string {
	return fmt.Sprintf("%.12s", strings.TrimPrefix(digest, "sha256:"))
}

func truncate(s string, width int) string {
	if runes := []rune(s); len(runes) > width {
		return string(runes[:width-1]) + "…"
	}
	return s
}

// unixOrNil is a time in JSON.
func unixOrNil(t time.Time) *int64 {
	if t.IsZero() {
		return nil
	}
	return new(t.Unix())
}

// orEmpty makes a list [] in JSON, not null.
func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

// Map converts each item of a list. The result is [] in JSON, never null.
func Map[From, To any](items []From, convert func(From) To) []To {
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

func orDash(s *string) string {
	if s == nil {
		return "-"
	}
	return *s
}

func orNil[T ~string](s T) *T {
	if s == "" {
		return nil
	}
	return &s
}
