package state

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOpensOnAFullDiskAndKeepsMostOfTheReserve(t *testing.T) {
	dir := t.TempDir()
	check(t, unix.Mount("disk", dir, "tmpfs", 0, "size=2m"))
	t.Cleanup(func() { check(t, unix.Unmount(dir, 0)) })
	db := open(t, dir)
	check(t, db.NameImage(t.Context(), "first", "digest"))
	check(t, db.Close())
	filler := filepath.Join(dir, "filler")
	if err := os.WriteFile(filler, make([]byte, 2<<20), 0o600); err == nil {
		t.Fatal("the disk did not fill up")
	}

	db = open(t, dir)
	expectReserve := func(want int64) {
		t.Helper()
		got, err := os.Stat(string(db.reserve))
		if check(t, err); got.Size() != want {
			t.Errorf("the reserve has %d bytes, want %d", got.Size(), want)
		}
	}
	expectReserve(reserveSize - indexSize)

	check(t, os.Remove(filler))
	check(t, db.NameImage(t.Context(), "second", "digest"))
	expectReserve(reserveSize)
}
