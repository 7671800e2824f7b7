package state

import (
	"context"
	"database/sql"
	"time"
)

// ImageName gives a name to a manifest in the image store.
type ImageName struct {
	// Name is a full reference, or Digest again for an image that has none.
	Name    string
	Digest  string
	Created time.Time
}

// Untagged reports whether the row only keeps the image from being collected.
func (n ImageName) Untagged() bool { return n.Name == n.Digest }

// NameImage points name at digest. An image that thereby loses its last name
// stays, untagged, until it is pruned.
func (db *DB) NameImage(ctx context.Context, name, digest string) error {
	db.reserve.fill()
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		for _, statement := range []string{
			`INSERT OR IGNORE INTO images SELECT digest, digest, created_at FROM images WHERE name = ?1 AND digest != ?2`,
			`INSERT INTO images VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET digest = ?2, created_at = ?3 WHERE digest != ?2`,
			`DELETE FROM images WHERE name = digest AND digest IN (SELECT digest FROM images WHERE name != digest)`,
		} {
			if _, err := tx.ExecContext(ctx, statement, name, digest, time.Now().UnixNano()); err != nil {
				return err
			}
		}
		return nil
	}))
}

// DeleteImageName forgets a name.
func (db *DB) DeleteImageName(ctx context.Context, name string) error {
	return db.transactAtAnyCost(ctx, statement(ctx, "DELETE FROM images WHERE name = ?", name))
}

func scanImageName(rows *sql.Rows) (ImageName, error) {
	var n ImageName
	var created int64
	err := rows.Scan(&n.Name, &n.Digest, &created)
	n.Created = fromNanos(created)
	return n, err
}

// ImageName looks a name up.
func (db *DB) ImageName(ctx context.Context, name string) (ImageName, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT name, digest, created_at FROM images WHERE name = ?", name)
	found, err := collect(rows, err, scanImageName)
	if err != nil {
		return ImageName{}, err
	}
	if len(found) == 0 {
		return ImageName{}, ErrNotFound
	}
	return found[0], nil
}

// ImageNames lists all names, newest first.
func (db *DB) ImageNames(ctx context.Context) ([]ImageName, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT name, digest, created_at FROM images ORDER BY created_at DESC")
	return collect(rows, err, scanImageName)
}

// ImagesInUse lists the digests that have a name or a container, or that an app holds.
func (db *DB) ImagesInUse(ctx context.Context) ([]string, error) {
	rows, err := db.sql.QueryContext(ctx, `SELECT digest FROM images
		UNION SELECT image FROM containers WHERE image != ''
		UNION SELECT name FROM holds WHERE kind = ?`, HeldImage)
	return collect(rows, err, scanString)
}

// ImageUsers lists the names of the containers made from an image.
func (db *DB) ImageUsers(ctx context.Context, digest string) ([]string, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT name FROM containers WHERE image = ? ORDER BY name", digest)
	return collect(rows, err, scanString)
}
