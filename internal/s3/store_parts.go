package s3

import (
	"crypto/rand"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"

	"yoq/internal/crash"
)

// A part is one file of some content. An object that was put whole has one.
type part struct {
	number   int
	file     string
	size     int64
	md5      string // in hex
	checksum checksum
	modified timestamp
}

// newID names content or a file. Ids sort by age, as a listing of uploads must.
func newID() string {
	var random [8]byte
	_, _ = rand.Read(random[:]) // It never fails.
	return fmt.Sprintf("%016x%x", int64(now()), random)
}

func partsOf(q querier, content string, after, limit int) ([]part, error) {
	return collect(rows(q, func(row scanner) (p part, err error) {
		err = row.Scan(&p.number, &p.file, &p.size, &p.md5, &p.checksum, &p.modified)
		return p, err
	}, "SELECT number, file, size, md5, checksum, modified_at FROM parts WHERE content = ? AND number > ? ORDER BY number LIMIT ?", content, after, limit))
}

// addPart stores a body, and indexes it in one transaction with whatever else use does.
// The file stays among the incoming until the index has it: see [store.recoverFiles].
func (s *store) addPart(content string, number int, body *payload, use func(*sql.Tx, part) error) (part, error) {
	p := part{number: number, file: newID()}
	err := s.files.receive(p.file, body)
	if err == nil {
		crash.Point("s3.received")
		p.size, p.md5, p.checksum, p.modified = body.size, hex.EncodeToString(body.md5.Sum(nil)), body.checksum(), now()
		err = s.write(func(tx *sql.Tx) error {
			if err := use(tx, p); err != nil {
				return err
			}
			_, err := tx.Exec("INSERT INTO parts VALUES (?, ?, ?, ?, ?, ?, ?)", content, p.number, p.file, p.size, p.md5, p.checksum, p.modified)
			return err
		})
	}
	if err != nil {
		return p, errors.Join(err, s.files.discard(p.file))
	}
	crash.Point("s3.indexed")
	_ = s.files.admit(p.file) // It can be read where it is, and the next start tries again.
	return p, nil
}

// recoverFiles settles what was incoming when the last server ended.
func (s *store) recoverFiles() error {
	incoming, err := s.files.listIncoming()
	if err != nil {
		return err
	}
	for _, file := range incoming {
		indexed, err := exists(s.db, "SELECT 1 FROM parts WHERE file = ?", file)
		if err != nil {
			return err
		}
		if indexed {
			_ = s.files.admit(file) // as in addPart
		} else if err := s.files.discard(file); err != nil {
			return err
		}
	}
	return nil
}
