package s3

import (
	"cmp"
	"database/sql"
	"errors"
	"iter"
)

type object struct {
	name
	content  string
	size     int64
	etag     string // without quotes
	checksum checksum
	modified timestamp
	metadata metadata
}

func findObject(q querier, n name) (object, error) {
	o := object{name: n}
	err := q.QueryRow("SELECT content, size, etag, checksum, modified_at, metadata FROM objects WHERE bucket = ? AND key = ?", n.bucket, n.key).
		Scan(&o.content, &o.size, &o.etag, &o.checksum, &o.modified, &o.metadata)
	if errors.Is(err, sql.ErrNoRows) {
		err = cmp.Or(requireBucket(q, n.bucket), noSuchKey.errorf("the bucket %s has no such key", n.bucket))
	}
	return o, err
}

// saveObject stamps an object, and puts it in the place of any that has its name.
func saveObject(tx *sql.Tx, o *object, demands conditions) error {
	if err := demands.allowWrite(tx, o.name); err != nil {
		return err
	}
	o.modified = now()
	_, err := tx.Exec(`INSERT INTO objects VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT DO UPDATE
		SET content = ?3, size = ?4, etag = ?5, checksum = ?6, modified_at = ?7, metadata = ?8`,
		o.bucket, o.key, o.content, o.size, o.etag, o.checksum, o.modified, o.metadata)
	return err
}

func (s *store) putObject(n name, meta metadata, demands conditions, body *payload) (o object, err error) {
	// This only saves receiving in vain. What counts is the check in the transaction.
	if err := demands.allowWrite(s.db, n); err != nil {
		return o, err
	}
	content := newID()
	_, err = s.addPart(content, 1, body, func(tx *sql.Tx, p part) error {
		o = object{name: n, content: content, size: p.size, etag: p.md5, checksum: p.checksum, metadata: meta}
		return saveObject(tx, &o, demands)
	})
	return o, err
}

// linkObject makes a copy that shares its source's content, and its metadata unless that is given.
func (s *store) linkObject(from, to name, meta *metadata, checkSource func(object) error, demands conditions) (o object, err error) {
	err = s.write(func(tx *sql.Tx) error {
		if o, err = findObject(tx, from); err != nil {
			return err
		}
		if err := checkSource(o); err != nil {
			return err
		}
		o.name = to
		if meta != nil {
			o.metadata = *meta
		}
		return saveObject(tx, &o, demands)
	})
	return o, err
}

type deletion struct {
	key     string
	demands conditions
}

// deleteObjects returns why each deletion was refused, or nil. A key that is absent counts as deleted.
func (s *store) deleteObjects(bucket string, deletions []deletion) ([]error, error) {
	refusals := make([]error, len(deletions))
	return refusals, s.erase(func(tx *sql.Tx) error {
		if err := requireBucket(tx, bucket); err != nil {
			return err
		}
		remove, err := tx.Prepare("DELETE FROM objects WHERE bucket = ? AND key = ?")
		if err != nil {
			return err
		}
		defer remove.Close()
		for i, d := range deletions {
			if refusals[i] = checkKey(d.key); refusals[i] == nil && d.demands != (conditions{}) {
				refusals[i] = d.demands.allowWrite(tx, name{bucket, d.key})
			}
			if refusals[i] != nil {
				continue
			}
			if _, err := remove.Exec(bucket, d.key); err != nil {
				return err
			}
		}
		return nil
	})
}

const objectsBetween = "SELECT key, size, etag, modified_at FROM objects WHERE bucket = ? AND key >= ? AND key < ? ORDER BY key"

// listObjects fills in only what a listing shows.
func (s *store) listObjects(w window) (p page[object], err error) {
	scan := func(row scanner) (o object, err error) {
		err = row.Scan(&o.key, &o.size, &o.etag, &o.modified)
		return o, err
	}
	err = s.transact(func(tx *sql.Tx) error {
		if err := requireBucket(tx, w.bucket); err != nil {
			return err
		}
		p, err = fill(w, successor(w.after), func(o object) string { return o.key }, func(from, to string) iter.Seq2[object, error] {
			return rows(tx, scan, objectsBetween, w.bucket, from, to)
		})
		return err
	})
	return p, err
}
