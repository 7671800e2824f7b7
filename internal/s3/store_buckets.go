package s3

import "database/sql"

type bucket struct {
	Name         string
	CreationDate timestamp
}

func (s *store) buckets() ([]bucket, error) {
	return collect(rows(s.db, func(row scanner) (b bucket, err error) {
		err = row.Scan(&b.Name, &b.CreationDate)
		return b, err
	}, "SELECT name, created_at FROM buckets ORDER BY name"))
}

func requireBucket(q querier, bucket string) error {
	found, err := exists(q, "SELECT 1 FROM buckets WHERE name = ?", bucket)
	if err == nil && !found {
		return noSuchBucket.errorf("there is no bucket %s; create it first", bucket)
	}
	return err
}

func (s *store) createBucket(bucket string) error {
	return s.write(func(tx *sql.Tx) error {
		if err := requireBucket(tx, bucket); err == nil {
			return bucketExists.errorf("the bucket %s exists already", bucket)
		} else if !noSuchBucket.is(err) {
			return err
		}
		_, err := tx.Exec("INSERT INTO buckets VALUES (?, ?)", bucket, now())
		return err
	})
}

// deleteBucket aborts the bucket's uploads.
func (s *store) deleteBucket(bucket string) error {
	return s.erase(func(tx *sql.Tx) error {
		if err := requireBucket(tx, bucket); err != nil {
			return err
		}
		if used, err := exists(tx, "SELECT 1 FROM objects WHERE bucket = ?", bucket); err != nil {
			return err
		} else if used {
			return bucketNotEmpty.errorf("the bucket %s has objects; delete them first", bucket)
		}
		_, err := tx.Exec("DELETE FROM buckets WHERE name = ?", bucket)
		return err
	})
}
