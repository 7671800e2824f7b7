package loader

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestOnlyRootMayBeAbleToReplaceTheProgram(t *testing.T) {
	dir, err := os.MkdirTemp("/run", "yoq-test") // Anyone can write to the usual place.
	must(t, err)
	defer os.RemoveAll(dir)
	in := func(name string) string { return filepath.Join(dir, name) }
	for _, name := range []string{"safe", "theirs", "group"} {
		must(t, errors.Join(os.Mkdir(in(name), 0o755), os.WriteFile(in(name+"/yoq"), nil, 0o755)))
	}
	must(t, errors.Join(
		os.Chown(in("theirs"), alice, 0),
		os.Chmod(in("group"), 0o775),
		os.WriteFile(in("safe/theirs"), nil, 0o755),
		os.Chown(in("safe/theirs"), alice, 0),
		os.Symlink("safe", in("to-safe")),
		os.Symlink("theirs", in("to-theirs")),
		os.Symlink("../safe", in("theirs/back")),
		os.Symlink("theirs/back", in("through-theirs")),
		os.Symlink("loop", in("loop")),
	))
	for name, safe := range map[string]bool{
		"safe/yoq": true, "safe/not/yet": true, "to-safe/yoq": true,
		"safe/theirs": false, "theirs/yoq": false, "theirs/not/yet": false, "group/yoq": false,
		"to-theirs/yoq": false, "through-theirs/yoq": false, "loop/yoq": false,
	} {
		if err := rootsAlone(in(name)); (err == nil) != safe {
			t.Errorf("%s: got %v, want safe to be %t", name, err, safe)
		}
	}
}
