package api

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"yoq/internal/atomicfile"
	"yoq/internal/lock"
	"yoq/internal/state"
	"yoq/internal/textfile"
)

const (
	// tokenFile holds the token that may do everything, and is its name in the audit log.
	tokenFile = "api_token"
	// localActor is a command's name in the audit log.
	localActor = "local"

	tokenBytes = 32
	day        = 24 * time.Hour
	maxTTL     = 36500 * day
)

func newToken() string {
	var random [tokenBytes]byte
	_, _ = rand.Read(random[:]) // It never fails.
	return hex.EncodeToString(random[:])
}

func wellFormed(token string) bool {
	return len(token) == 2*tokenBytes && strings.Trim(token, "0123456789abcdef") == ""
}

// ensureToken returns a state directory's api_token, and makes one if there is none.
func ensureToken(home string) (string, error) {
	held, err := lock.Dir(home) // Two servers that start at once must agree.
	if err != nil {
		return "", err
	}
	defer held.Close()
	token, err := ReadToken(home)
	if errors.Is(err, fs.ErrNotExist) {
		token = newToken()
		err = WriteToken(home, token)
	}
	return token, err
}

// ParseToken checks an API token that a user gave, and never quotes it.
func ParseToken(text string) (string, error) {
	if !wellFormed(text) {
		return "", errors.New("the API token is not 64 lowercase hex digits; make one with `openssl rand -hex 32`")
	}
	return text, nil
}

// WriteToken replaces a state directory's api_token.
func WriteToken(home, token string) error {
	return atomicfile.Replace(filepath.Join(home, tokenFile), func(w io.Writer) error {
		_, err := io.WriteString(w, token)
		return err
	})
}

// ReadToken returns a state directory's api_token. If there is none, the error is [fs.ErrNotExist].
func ReadToken(home string) (string, error) {
	path := filepath.Join(home, tokenFile)
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(textfile.Decode(data))
	if !wellFormed(token) {
		return "", fmt.Errorf("%s is not 64 lowercase hex digits; remove it, and a new one will be made", path)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 == 0 {
		return token, err
	}
	return token, os.Chmod(path, 0o600)
}

// ParseTTL parses a token's lifetime, such as 30d.
func ParseTTL(text string) (time.Duration, error) {
	for suffix, unit := range map[string]time.Duration{"s": time.Second, "m": time.Minute, "h": time.Hour, "d": day} {
		digits, found := strings.CutSuffix(text, suffix)
		if n, err := strconv.ParseInt(digits, 10, 64); found && err == nil && n > 0 && n <= int64(maxTTL/unit) {
			return time.Duration(n) * unit, nil
		}
	}
	return 0, fmt.Errorf("%q is not a lifetime; write a whole number above 0 and s, m, h or d, as in 30d, up to 100 years", text)
}

// CreateToken stores a token's digest, and returns the only copy of the token. With no ttl it never expires.
func CreateToken(ctx context.Context, db *state.DB, name string, scopes []Scope, ttl time.Duration) (string, state.Token, error) {
	stored := state.Token{Name: name, Created: time.Now()}
	switch {
	case !regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9._-]{0,62}$`).MatchString(name):
		return "", stored, fmt.Errorf("bad token name %q; use up to 63 letters, digits and ._-, beginning with a letter or digit", name)
	case name == tokenFile || name == localActor:
		return "", stored, fmt.Errorf("the name %s has a meaning in the audit log; choose another", name)
	case len(scopes) == 0:
		return "", stored, errors.New("a token needs a scope; add one such as --scope apps:read")
	}
	for _, scope := range scopes {
		if !slices.Contains(stored.Scopes, string(scope)) {
			stored.Scopes = append(stored.Scopes, string(scope))
		}
	}
	if ttl > 0 {
		stored.Expires = stored.Created.Add(ttl)
	}
	token := newToken()
	sum := digestOf(token)
	return token, stored, db.InsertToken(ctx, stored, sum[:])
}

// RevokeToken ends a token, for good even if the power fails.
func RevokeToken(ctx context.Context, db *state.DB, name string) error {
	if err := db.RevokeToken(ctx, name); err != nil {
		return err
	}
	return db.Sync(ctx)
}
