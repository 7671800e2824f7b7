package engine

import (
	"path/filepath"
	"testing"

	"github.com/moby/sys/user"
)

func TestRootNeedsNoHOME(t *testing.T) {
	for _, name := range []string{"HOME", "YOQ_HOME", "XDG_DATA_HOME"} {
		t.Setenv(name, "")
	}
	root, _ := user.LookupUid(0)
	if home, err := Home(); err != nil || home != filepath.Join(root.Home, ".local/share/yoq") {
		t.Errorf("got %q, %v", home, err)
	}
}
