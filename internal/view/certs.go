package view

import (
	"io"
	"time"

	"yoq/internal/certs"
	"yoq/internal/certs/issuer"
)

func minute(unix *int64) string {
	if unix == nil {
		return "-"
	}
	return time.Unix(*unix, 0).Format("2006-01-02 15:04")
}

var certificates = Listing[issuer.Certificate]{
	[]string{"DOMAIN", "EXPIRES", "SOURCE", "CHALLENGE", "APP", "NEXT ATTEMPT"},
	func(c issuer.Certificate) []string {
		return []string{c.Domain, minute(c.NotAfter), c.Source, orDash(c.Challenge), orDash(c.App), minute(c.NextAttempt)}
	},
}

// Certificates prints a table, and beneath it why orders have failed.
func Certificates(w io.Writer, json bool, list []issuer.Certificate) error {
	if err := certificates.Print(w, json, list); err != nil || json {
		return err
	}
	var failures []string
	for _, c := range list {
		if c.Failure != nil {
			failures = append(failures, c.Domain+": "+*c.Failure)
		}
	}
	return writeLines(w, failures)
}

// Leaf prints a service's certificate.
func Leaf(w io.Writer, json bool, l certs.Leaf) error {
	if json {
		return JSON(w, l)
	}
	rows := [][]string{
		{"Identity", l.Identity}, {"Subject", l.Subject}, {"Source", l.Source},
		{"Created", minute(&l.Created)}, {"Expires", minute(&l.NotAfter)},
	}
	if l.Failure != "" {
		rows = append(rows, []string{"Error", l.Failure})
	}
	return Table(w, rows)
}
