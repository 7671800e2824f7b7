package view

import (
	"strings"
	"time"

	"yoq/internal/state"
)

// Token is a row of `token list`.
type Token struct {
	Name    string            `json:"name"`
	Scopes  string            `json:"scopes"`
	Status  state.TokenStatus `json:"status"`
	Created int64             `json:"created_at"`
	Expires *int64            `json:"expires_at"`
}

// NewToken describes a token as it is now.
func NewToken(t state.Token) Token {
	token := Token{Name: t.Name, Scopes: strings.Join(t.Scopes, ","), Status: t.Status(time.Now()), Created: t.Created.Unix()}
	if !t.Expires.IsZero() {
		token.Expires = new(t.Expires.Unix())
	}
	return token
}

// AuditEntry is a row of `audit`.
type AuditEntry struct {
	Recorded int64  `json:"recorded_at"`
	Actor    string `json:"actor"`
	Action   string `json:"action"`
	Target   string `json:"target"`
	Outcome  string `json:"outcome"`
}

// NewAuditEntry describes an entry.
func NewAuditEntry(e state.AuditEntry) AuditEntry {
	return AuditEntry{e.Time.Unix(), e.Actor, e.Action, e.Target, e.Outcome}
}

// The listings of who may do what, and who did.
var (
	Tokens = Listing[Token]{[]string{"NAME", "SCOPES", "STATUS", "EXPIRES"}, func(t Token) []string {
		expires := "never"
		if t.Expires != nil {
			expires = time.Unix(*t.Expires, 0).Format(time.RFC3339)
		}
		return []string{t.Name, t.Scopes, string(t.Status), expires}
	}}
	Audit = Listing[AuditEntry]{[]string{"TIME", "ACTOR", "ACTION", "TARGET", "OUTCOME"}, func(e AuditEntry) []string {
		return []string{time.Unix(e.Recorded, 0).Format(time.RFC3339), e.Actor, e.Action, e.Target, e.Outcome}
	}}
)

// SecretToken is a token, the one time that it is shown.
type SecretToken struct {
	Name   string `json:"name"`
	Scopes string `json:"scopes"`
	Token  string `json:"token"`
}

// NewSecretToken describes a token that has just been made.
func NewSecretToken(stored state.Token, token string) SecretToken {
	return SecretToken{stored.Name, NewToken(stored).Scopes, token}
}
