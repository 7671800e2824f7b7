package training

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"yoq/internal/inroot"
)

func TestSurvey(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"c/step_9/a", "c/checkpoint-010", "c/ckpt100000000000000000000", "c/step8", "c/step_99.tmp", "c/best", "d/b", "d/a", "d/c", "d/.hidden", "precious"} {
		if err := os.MkdirAll(filepath.Join(dir, name), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	root, err := inroot.OpenRoot(dir)
	if err != nil || os.Symlink("../precious", dir+"/c/step_1") != nil {
		t.Fatal(err)
	}
	defer root.Close()
	found, err := Survey{Dataset: "/d", Checkpoints: "/c", Keep: 2}.In(root)
	if err != nil || found.Checkpoint != "/c/ckpt100000000000000000000" || found.Shard(0, 2) != "/d/a\n/d/c\n" || found.Shard(1, 2) != "/d/b\n" {
		t.Errorf("found %+v (%v)", found, err)
	}
	var left []string
	entries, _ := os.ReadDir(dir + "/c")
	for _, e := range entries {
		left = append(left, e.Name())
	}
	if !slices.Equal(left, []string{"best", "checkpoint-010", "ckpt100000000000000000000", "step_1", "step_99.tmp"}) {
		t.Errorf("%q are left", left)
	}
}
