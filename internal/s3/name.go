package s3

import (
	"strings"
	"unicode/utf8"
)

const maxKeyBytes = 1024

// A name is that of an object, of a bucket if it has no key, or of the service if it is empty.
type name struct{ bucket, key string }

func (n name) String() string {
	if n.key == "" {
		return n.bucket
	}
	return n.bucket + "/" + n.key
}

func (n name) check() error {
	if n == (name{}) {
		return nil
	}
	if err := checkBucket(n.bucket); err != nil || n.key == "" {
		return err
	}
	return checkKey(n.key)
}

func checkBucket(bucket string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-."
	if len(bucket) < 3 || len(bucket) > 63 || strings.Trim(bucket, allowed) != "" || strings.Trim(bucket, "-.") != bucket {
		return invalidBucketName.errorf("bad bucket name %.80q; use 3 to 63 letters, digits, - and ., with a letter or digit at each end", bucket)
	}
	return nil
}

// checkKey protects the clients that make paths of keys. The store makes none.
func checkKey(key string) error {
	switch {
	case key == "" || len(key) > maxKeyBytes:
		return invalidKey.errorf("the key has %d bytes; use 1 to %d", len(key), maxKeyBytes)
	case !utf8.ValidString(key) || strings.ContainsFunc(key, isControl) || strings.Contains(key, `\`):
		return invalidKey.errorf("bad key %.80q; use UTF-8 with no backslash or control character", key)
	case key[0] == '/' || strings.Contains("/"+key+"/", "/../"):
		return invalidKey.errorf("bad key %.80q; leave out the leading slash, and any .. between slashes", key)
	}
	return nil
}

func isControl(r rune) bool { return r < ' ' || r == 0x7f }
