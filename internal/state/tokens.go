package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"
)

// A Token is what is known of an API token, which is not the token.
type Token struct {
	Name             string
	Scopes           []string
	Created, Expires time.Time // It never expires if Expires is zero.
	Revoked          bool
}

// TokenStatus says whether a token is good.
type TokenStatus string

// The statuses of a token.
const (
	TokenActive  TokenStatus = "active"
	TokenExpired TokenStatus = "expired"
	TokenRevoked TokenStatus = "revoked"
)

// Status returns the token's status at a time.
func (t Token) Status(now time.Time) TokenStatus {
	switch {
	case t.Revoked:
		return TokenRevoked
	case !t.Expires.IsZero() && !now.Before(t.Expires):
		return TokenExpired
	}
	return TokenActive
}

// InsertToken stores a token. It takes the place of one by that name only if that is no longer good.
func (db *DB) InsertToken(ctx context.Context, t Token, digest []byte) error {
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		err := tx.QueryRowContext(ctx, `INSERT INTO tokens VALUES (?1, ?2, ?3, ?4, ?5, 0)
			ON CONFLICT (name) DO UPDATE SET digest = ?2, scopes = ?3, created_at = ?4, expires_at = ?5, revoked = 0
			WHERE revoked OR expires_at BETWEEN 1 AND ?4 RETURNING name`,
			t.Name, digest, strings.Join(t.Scopes, ","), t.Created.UnixNano(), nanos(t.Expires)).Scan(new(string))
		if errors.Is(err, sql.ErrNoRows) {
			return fmt.Errorf("the token name %s is %w; choose another, or run `yoq token revoke %[1]s`", t.Name, ErrInUse)
		}
		return err
	}))
}

const selectTokens = "SELECT name, scopes, created_at, expires_at, revoked FROM tokens "

func scanToken(rows *sql.Rows) (t Token, err error) {
	var scopes string
	var created, expires int64
	err = rows.Scan(&t.Name, &scopes, &created, &expires, &t.Revoked)
	t.Scopes = strings.Split(scopes, ",")
	t.Created, t.Expires = time.Unix(0, created), fromNanos(expires)
	return t, err
}

// Tokens lists the tokens by name.
func (db *DB) Tokens(ctx context.Context) ([]Token, error) {
	rows, err := db.sql.QueryContext(ctx, selectTokens+"ORDER BY name")
	return collect(rows, err, scanToken)
}

// TokenByDigest finds a token, whatever its status.
func (db *DB) TokenByDigest(ctx context.Context, digest []byte) (Token, error) {
	rows, err := db.sql.QueryContext(ctx, selectTokens+"WHERE digest = ?", digest)
	tokens, err := collect(rows, err, scanToken)
	if err != nil {
		return Token{}, err
	} else if len(tokens) == 0 {
		return Token{}, fmt.Errorf("token %w", ErrNotFound)
	}
	return tokens[0], nil
}

// RevokeToken marks a token, which stays in the list.
func (db *DB) RevokeToken(ctx context.Context, name string) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		err := tx.QueryRowContext(ctx, "UPDATE tokens SET revoked = 1 WHERE name = ? RETURNING name", name).Scan(new(string))
		if errors.Is(err, sql.ErrNoRows) {
			return fmt.Errorf("token %q %w; `yoq token list` lists them", name, ErrNotFound)
		}
		return err
	}))
}
