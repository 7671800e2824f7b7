// Package txt publishes TXT records through DNS providers, and waits until they are served.
//
// A provider adds and removes one value, and leaves the name's others. Either
// can be repeated. No error holds a credential.
package txt

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
)

// Record is one value of a name, which has no final dot.
type Record struct{ Name, Value string }

// quoted is the value as a zone file has it. Ours never need escapes.
func (r Record) quoted() string { return `"` + r.Value + `"` }

// Provider changes a zone.
type Provider interface {
	Add(context.Context, Record) error
	Remove(context.Context, Record) error
}

const (
	ttl            = 60
	requestTimeout = 30 * time.Second
	maxReply       = 1 << 20
)

// edited returns a record set's values with or without r's, and whether that is a change.
func edited(values []string, r Record, present bool) ([]string, bool) {
	others := slices.DeleteFunc(slices.Clone(values), func(v string) bool { return strings.Trim(v, `"`) == r.Value })
	had := len(others) < len(values)
	if present {
		others = append(others, r.quoted())
	}
	return others, had != present
}

// send returns the body of a successful reply. prepare adds the credentials.
func send(ctx context.Context, provider, method, url string, body []byte, prepare func(*http.Request)) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", "yoq")
	prepare(req)
	client := http.Client{Timeout: requestTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if err == nil && resp.StatusCode/100 != 2 {
		err = fmt.Errorf("%s answered %d: %s; check its secrets and config", provider, resp.StatusCode, Excerpt(string(reply)))
	}
	return reply, err
}

func bearer(token string) func(*http.Request) {
	return func(req *http.Request) {
		req.Header.Set("Authorization", "Bearer "+token)
		req.Header.Set("Content-Type", "application/json")
	}
}

// Excerpt makes one short line of what another program said.
func Excerpt(text string) string {
	words := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) })
	return fmt.Sprintf("%.400s", strings.Join(words, " "))
}
