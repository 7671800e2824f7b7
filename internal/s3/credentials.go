package s3

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"yoq/internal/atomicfile"
	"yoq/internal/lock"
)

const (
	credentialsFile    = "credentials.json"
	credentialsVersion = 1
)

// Credentials are the keys that sign requests. They allow everything in the store.
type Credentials struct {
	AccessKeyID     string `json:"access_key_id"`
	SecretAccessKey string `json:"secret_access_key"`
}

// EnsureCredentials returns a state directory's keys. It makes new ones if there are none, or to rotate them.
func EnsureCredentials(home string, rotate bool) (Credentials, error) {
	dir := dirIn(home)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return Credentials{}, err
	}
	held, err := lock.Dir(dir) // Two commands that start at once must agree.
	if err != nil {
		return Credentials{}, err
	}
	defer held.Close()
	if keys, err := readCredentials(dir); !rotate && !errors.Is(err, fs.ErrNotExist) {
		return keys, err
	}
	// They have the lengths of Amazon's, which some clients insist on.
	keys := Credentials{"YOQ" + rand.Text()[:17], (rand.Text() + rand.Text())[:40]}
	if err := atomicfile.Store(filepath.Join(dir, credentialsFile), credentialsVersion, keys); err != nil {
		return Credentials{}, err
	}
	return keys, atomicfile.Sync(home)
}

func readCredentials(dir string) (Credentials, error) {
	keys, err := atomicfile.Read[Credentials](filepath.Join(dir, credentialsFile), credentialsVersion)
	if err == nil && (keys.AccessKeyID == "" || keys.SecretAccessKey == "") {
		err = fmt.Errorf("%s lacks a key", filepath.Join(dir, credentialsFile))
	}
	if err != nil {
		return keys, fmt.Errorf("%w; `yoq s3 credentials --rotate` makes new keys", err)
	}
	return keys, nil
}
