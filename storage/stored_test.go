package storage

import (
	"encoding/json"
	"os"
	"testing"
)

// The database has a volume's Spec as JSON.
func TestStoredSpecOpens(t *testing.T) {
	want := Spec{Driver: NFS, Path: "/export/media", Server: "192.0.2.5", Options: "vers=4.1"}
	column, err := os.ReadFile("testdata/stored/spec.json")
	if err != nil {
		t.Fatal(err)
	}
	var got Spec
	if err := json.Unmarshal(column, &got); err != nil || got.Normal() != want {
		t.Errorf("the spec is %+v, %v", got, err)
	}
}
