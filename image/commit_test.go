package image

import (
	"errors"
	"os"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/inroot/treetest"
)

func TestCommit(t *testing.T) {
	reg := newRegistry(t)
	ref, _ := reg.add("base", newImage(gzipLayer(t, "gone", "kept 600 1:1 x")))
	s, l := newStore(t)
	base := mustPull(t, l, ref)

	treetest.PrivateMounts(t)
	merged, upper, unmount := treetest.Overlay(t, t.TempDir(), base.LayerDirs)
	defer unmount()
	must(t, errors.Join(os.Remove(merged+"/gone"), os.WriteFile(merged+"/new", []byte("y"), 0o600), os.Mkdir(merged+"/dev", 0o700)))

	committer := newLease(t, s)
	img, err := committer.Commit(t.Context(), &base.Digest, upper, func(c *v1.ConfigFile) {
		c.Config.User, c.RootFS.DiffIDs = "app", nil
	}, "/dev")
	must(t, err)
	img, err = committer.Commit(t.Context(), &img.Digest, "", nil)
	must(t, err)
	if c := img.Config; c.Config.User != "app" || c.Config.Cmd[0] != "sh" || len(c.History) != 3 || !c.History[2].EmptyLayer {
		t.Errorf("config is %+v", c)
	}
	must(t, errors.Join(l.Close(), committer.Close()))
	collect(t, s, img.Digest)

	ref = newRegistry(t).ref("new")
	must(t, newLease(t, s).Push(t.Context(), img.Digest, ref, Options{}))
	_, elsewhere := newStore(t)
	for _, img := range []*Image{img, mustPull(t, elsewhere, ref)} {
		wantFiles(t, img, "kept 600 1:1 x", "new 600 0:0 y")
	}
}

func TestCommitFromScratch(t *testing.T) {
	s, l := newStore(t)
	dir := t.TempDir()
	_, err := l.Commit(t.Context(), nil, dir+"/missing", nil)
	wantError(t, err, "no such file")
	wantNoContent(t, s)

	must(t, os.WriteFile(dir+"/f", nil, 0o600))
	img, err := l.Commit(t.Context(), nil, dir, nil)
	must(t, err)
	wantFiles(t, img, "f 600 0:0")
}
