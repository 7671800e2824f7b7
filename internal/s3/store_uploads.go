package s3

import (
	"cmp"
	"database/sql"
	"errors"
	"iter"
	"time"
)

// An upload is a multipart object that is not complete.
type upload struct {
	name
	id           string // also that of its content
	algorithm    algorithm
	checksumType string
	created      timestamp
	metadata     metadata
}

func (s *store) createUpload(u upload) (upload, error) {
	u.id, u.created = newID(), now()
	return u, s.write(func(tx *sql.Tx) error {
		if err := requireBucket(tx, u.bucket); err != nil {
			return err
		}
		_, err := tx.Exec("INSERT INTO uploads VALUES (?, ?, ?, ?, ?, ?, ?)", u.bucket, u.key, u.id, u.algorithm, u.checksumType, u.created, u.metadata)
		return err
	})
}

func findUpload(q querier, n name, id string) (upload, error) {
	u := upload{name: n, id: id}
	err := q.QueryRow("SELECT algorithm, checksum_type, created_at, metadata FROM uploads WHERE bucket = ? AND key = ? AND content = ?", n.bucket, n.key, id).
		Scan(&u.algorithm, &u.checksumType, &u.created, &u.metadata)
	if errors.Is(err, sql.ErrNoRows) {
		err = cmp.Or(requireBucket(q, n.bucket), noSuchUpload.errorf("this key has no such upload; it may be complete, aborted or expired, so start another"))
	}
	return u, err
}

func (s *store) putPart(u upload, number int, body *payload) (part, error) {
	return s.addPart(u.id, number, body, func(tx *sql.Tx, _ part) error {
		if _, err := findUpload(tx, u.name, u.id); err != nil { // It may have ended meanwhile.
			return err
		}
		return dropPart(tx, u.id, number)
	})
}

func dropPart(tx *sql.Tx, content string, number int) error {
	_, err := tx.Exec("DELETE FROM parts WHERE content = ? AND number = ?", content, number)
	return err
}

func endUpload(tx *sql.Tx, id string) error {
	_, err := tx.Exec("DELETE FROM uploads WHERE content = ?", id)
	return err
}

func (s *store) abortUpload(n name, id string) error {
	return s.erase(func(tx *sql.Tx) error {
		if _, err := findUpload(tx, n, id); err != nil {
			return err
		}
		return endUpload(tx, id)
	})
}

// completeUpload makes an object of the parts that choose keeps, in their order. It moves no data.
func (s *store) completeUpload(n name, id string, demands conditions, choose func(upload, []part) (object, []part, error)) (o object, err error) {
	err = s.write(func(tx *sql.Tx) error {
		u, err := findUpload(tx, n, id)
		if done, _ := findObject(tx, n); noSuchUpload.is(err) && id != "" && done.content == id {
			return repeatCompletion(tx, &o, done, choose, err)
		} else if err != nil {
			return err
		}
		have, err := partsOf(tx, id, 0, maxParts)
		if err != nil {
			return err
		}
		var kept []part
		if o, kept, err = choose(u, have); err != nil {
			return err
		}
		for _, p := range have {
			if len(kept) > 0 && kept[0].number == p.number {
				kept = kept[1:]
			} else if err := dropPart(tx, id, p.number); err != nil {
				return err
			}
		}
		if err := saveObject(tx, &o, demands); err != nil {
			return err
		}
		return endUpload(tx, id)
	})
	return o, err
}

// repeatCompletion answers a client that did not hear of its success, and asks the same again.
func repeatCompletion(q querier, o *object, done object, choose func(upload, []part) (object, []part, error), otherwise error) error {
	have, err := partsOf(q, done.content, 0, maxParts)
	if err != nil {
		return err
	}
	again, _, err := choose(upload{algorithm: done.checksum.algorithm(), checksumType: done.checksum.kind()}, have)
	if err != nil || again.etag != done.etag {
		return otherwise
	}
	*o = done
	return nil
}

// listUploads goes on within the key w.after if afterID is given.
func (s *store) listUploads(w window, afterID string) (p page[upload], err error) {
	scan := func(row scanner) (u upload, err error) {
		err = row.Scan(&u.key, &u.id, &u.created)
		return u, err
	}
	from := w.after
	if afterID == "" {
		from = successor(from)
	}
	err = s.transact(func(tx *sql.Tx) error {
		if err := requireBucket(tx, w.bucket); err != nil {
			return err
		}
		p, err = fill(w, from, func(u upload) string { return u.key }, func(from, to string) iter.Seq2[upload, error] {
			return rows(tx, scan, `SELECT key, content, created_at FROM uploads
				WHERE bucket = ? AND key >= ? AND key < ? AND (key != ? OR content > ?) ORDER BY key, content`, w.bucket, from, to, w.after, afterID)
		})
		return err
	})
	return p, err
}

// expireUploads aborts those that have had no part since a time.
func (s *store) expireUploads(idleSince time.Time) error {
	return s.erase(func(tx *sql.Tx) error {
		_, err := tx.Exec(`DELETE FROM uploads WHERE created_at < ?1
			AND NOT EXISTS (SELECT 1 FROM parts WHERE content = uploads.content AND modified_at >= ?1)`, idleSince.UnixNano())
		return err
	})
}
