package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"
)

// Credential is a sealed private key, and the certificates that go with it.
type Credential struct {
	Kind CredentialKind
	Name string
	// Chain is PEM, leaf first.
	Chain, Sealed []byte
	// Issuer is the ACME directory that it came from, if any.
	Issuer  string
	Created time.Time
	// Failures counts all that its rotations have had, and Failure is the cause if the last was one.
	Failures int
	Failure  string
}

// CredentialKind says what a credential is for, and so what its name is.
type CredentialKind string

// The kinds.
const (
	DomainCredential    CredentialKind = "domain"
	AccountCredential   CredentialKind = "account"   // named by its ACME directory
	AuthorityCredential CredentialKind = "authority" // there is one, with no name
	ServiceCredential   CredentialKind = "service"   // APP/SERVICE
	BorrowedCredential  CredentialKind = "borrowed"  // the same, from a cluster
)

const selectCredentials = "SELECT kind, name, chain, sealed, issuer, created_at, failures, failure FROM credentials "

func scanCredential(rows *sql.Rows) (c Credential, err error) {
	var created int64
	err = rows.Scan(&c.Kind, &c.Name, &c.Chain, &c.Sealed, &c.Issuer, &created, &c.Failures, &c.Failure)
	c.Created = time.Unix(0, created)
	return c, err
}

// Credentials lists those of a kind by name.
func (db *DB) Credentials(ctx context.Context, kind CredentialKind) ([]Credential, error) {
	rows, err := db.sql.QueryContext(ctx, selectCredentials+"WHERE kind = ? ORDER BY name", kind)
	return collect(rows, err, scanCredential)
}

// Credential looks one up.
func (db *DB) Credential(ctx context.Context, kind CredentialKind, name string) (Credential, error) {
	rows, err := db.sql.QueryContext(ctx, selectCredentials+"WHERE kind = ? AND name = ?", kind, name)
	found, err := collect(rows, err, scanCredential)
	if err != nil {
		return Credential{}, err
	} else if len(found) == 0 {
		return Credential{}, fmt.Errorf("certificate %q %w; `yoq cert list` lists them", name, ErrNotFound)
	}
	return found[0], nil
}

// PutCredential stores c, in place of any of its kind and name.
func (db *DB) PutCredential(ctx context.Context, c Credential) error {
	return db.synced(db.transact(ctx, statement(ctx, `INSERT INTO credentials VALUES (?1, ?2, ?3, ?4, ?5, ?6, 0, '')
			ON CONFLICT DO UPDATE SET chain = ?3, sealed = ?4, issuer = ?5, created_at = ?6, failure = ''`,
		c.Kind, c.Name, string(c.Chain), c.Sealed, c.Issuer, c.Created.UnixNano())))
}

// NoteRotation records why a service's credential could not be rotated, or with no cause that it was.
func (db *DB) NoteRotation(ctx context.Context, name, cause string) error {
	return db.transactAtAnyCost(ctx, statement(ctx,
		"UPDATE credentials SET failures = failures + (?1 != ''), failure = ?1 WHERE kind = ?2 AND name = ?3", cause, ServiceCredential, name))
}

// DeleteDomain forgets a domain's certificate and its order.
func (db *DB) DeleteDomain(ctx context.Context, domain string) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "DELETE FROM credentials WHERE kind = ? AND name = ?", DomainCredential, domain)
		if err == nil {
			_, err = tx.ExecContext(ctx, "DELETE FROM orders WHERE domain = ?", domain)
		}
		return err
	}))
}

// DeleteCredential forgets one, if it is there.
func (db *DB) DeleteCredential(ctx context.Context, kind CredentialKind, name string) error {
	return db.transactAtAnyCost(ctx, statement(ctx, "DELETE FROM credentials WHERE kind = ? AND name = ?", kind, name))
}

// DeleteOwnCredentials forgets those that yoq can make again by itself.
func (db *DB) DeleteOwnCredentials(ctx context.Context) error {
	return db.transactAtAnyCost(ctx, statement(ctx,
		"DELETE FROM credentials WHERE kind NOT IN (?, ?)", DomainCredential, BorrowedCredential))
}

// SealName is what the credential's key is sealed under. No secret can have such a name.
func (c Credential) SealName() string { return string(c.Kind) + ":" + c.Name }

// AnySealed returns one of the values that need the secrets' key, and the name that it is sealed under.
func (db *DB) AnySealed(ctx context.Context) (name string, sealed []byte, err error) {
	err = db.sql.QueryRowContext(ctx,
		"SELECT name, sealed FROM secrets UNION ALL SELECT kind || ':' || name, sealed FROM credentials LIMIT 1").Scan(&name, &sealed)
	if errors.Is(err, sql.ErrNoRows) {
		err = ErrNotFound
	}
	return name, sealed, err
}

// ForgetCertificatesOf deletes an app's orders, and its services' credentials. Those of its domains stay.
func (db *DB) ForgetCertificatesOf(ctx context.Context, app string) error {
	return db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "DELETE FROM credentials WHERE kind = ? AND instr(name, ? || '/') = 1", ServiceCredential, app)
		if err == nil {
			_, err = tx.ExecContext(ctx, "DELETE FROM orders WHERE app = ?", app)
		}
		return err
	})
}
