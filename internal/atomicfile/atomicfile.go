// Package atomicfile writes files that a reader sees whole or not at all.
package atomicfile

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
)

type envelope[T any] struct {
	Version int `json:"version"`
	Record  T   `json:"record"`
}

// Write replaces the versioned JSON record at path. Writers of one path must
// take turns. Nothing is synced: such records describe processes, and a power
// cut ends those too.
func Write[T any](path string, version int, record T) error {
	data, err := json.Marshal(envelope[T]{version, record})
	if err != nil {
		return err
	}
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// Store is [Write] for a record that must outlast a power cut.
func Store[T any](path string, version int, record T) error {
	return Replace(path, func(w io.Writer) error { return json.NewEncoder(w).Encode(envelope[T]{version, record}) })
}

// Read returns the record at path, unless it is newer than version.
func Read[T any](path string, version int) (T, error) {
	var e envelope[T]
	data, err := os.ReadFile(path)
	if err != nil {
		return e.Record, err
	}
	err = json.Unmarshal(data, &e)
	if e.Version > version {
		return e.Record, fmt.Errorf("%s has format %d, and this yoq reads up to %d; upgrade yoq", path, e.Version, version)
	}
	if err != nil {
		return e.Record, fmt.Errorf("read %s: %w", path, err)
	}
	return e.Record, nil
}
