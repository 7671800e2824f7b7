package image

import (
	"errors"
	"io/fs"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestOpenRefusesANewerFormat(t *testing.T) {
	s, _ := newStore(t)
	link := s.dir + "/" + formatLink
	must(t, errors.Join(os.Remove(link), os.Symlink("2", link)))
	_, err := Open(s.dir)
	wantError(t, err, "upgrade yoq")
}

func TestPullMendsADamagedImage(t *testing.T) {
	reg := newRegistry(t)
	layer := gzipLayer(t, "f")
	ref, _ := reg.add("1", newImage(layer))
	s, l := newStore(t)
	img := mustPull(t, l, ref)

	for name, damage := range map[string]func() error{
		"layer":  func() error { return os.RemoveAll(s.path(layerArea, layer.diffID.Hex)) },
		"config": func() error { return os.Remove(s.path(blobArea, img.ConfigDigest.Hex)) },
		"record": func() error { return os.Truncate(s.path(imageArea, img.Digest.Hex), 70) },
	} {
		must(t, damage())
		if _, err := s.Image(img.Digest); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("without its %s: %v", name, err)
		}
		wantFiles(t, mustPull(t, l, ref), "f 644 0:0")
	}
}

func TestCollect(t *testing.T) {
	reg := newRegistry(t)
	shared := gzipLayer(t, "shared")
	first, _ := reg.add("1", newImage(shared, gzipLayer(t, "a")))
	second, _ := reg.add("2", newImage(shared, gzipLayer(t, "b")))
	s, l := newStore(t)
	a, b := mustPull(t, l, first), mustPull(t, l, second)
	if got := collect(t, s); got != (Reclaimed{}) {
		t.Errorf("took %+v from under a lease", got)
	}
	must(t, l.Close())

	failure := errors.New("no database")
	if got, err := s.Collect(func() ([]Digest, error) { return nil, failure }); !errors.Is(err, failure) || got != (Reclaimed{}) {
		t.Errorf("without roots: %+v, %v", got, err)
	}
	usage, err := s.Usage([]Digest{a.Digest})
	must(t, err)
	if usage.Blobs != 7 || usage.Layers != 3 || usage.Reclaimable <= 0 || usage.Reclaimable >= usage.Bytes {
		t.Errorf("usage is %+v", usage)
	}
	if got, want := collect(t, s, a.Digest, digestOf(nil), Digest{}), (Reclaimed{3, 1, usage.Reclaimable}); got != want {
		t.Errorf("reclaimed %+v; want %+v", got, want)
	}
	if _, err := s.Image(b.Digest); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the collected image: %v", err)
	}

	l = newLease(t, s)
	_, err = l.Image(a.Digest)
	must(t, err)
	collect(t, s)
	wantFiles(t, a, "a 644 0:0", "shared 644 0:0")
	must(t, l.Close())
	collect(t, s)
	wantNoContent(t, s)
}

func TestCollectDuringAPull(t *testing.T) {
	reg := newRegistry(t)
	shared, slow := gzipLayer(t, "shared"), gzipLayer(t, "slow")
	old, _ := reg.add("old", newImage(shared, gzipLayer(t, "old")))
	ref, _ := reg.add("new", newImage(shared, gzipLayer(t, "quick"), slow))
	s, l := newStore(t)
	mustPull(t, l, old)
	must(t, l.Close())

	reclaimed := make(chan Reclaimed, 1)
	reg.setIntercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasSuffix(r.URL.Path, digestOf(slow.blob).Hex) {
			got, err := s.Collect(func() ([]Digest, error) { return nil, nil })
			if err != nil {
				t.Error(err)
			}
			reclaimed <- got
		}
		return false
	})
	wantFiles(t, mustPull(t, newLease(t, s), ref), "quick 644 0:0", "shared 644 0:0", "slow 644 0:0")
	if got := <-reclaimed; got.Layers != 1 || got.Blobs != 3 {
		t.Errorf("reclaimed %+v; want only the old image's own layer and 3 blobs", got)
	}
}

// Each round hands an image from a lease to the roots and back, as run does.
func TestCollectNeverTakesWhatIsHeld(t *testing.T) {
	reg := newRegistry(t)
	ref, _ := reg.add("1", newImage(gzipLayer(t, "a"), gzipLayer(t, "d/b")))
	s, _ := newStore(t)

	var root atomic.Pointer[Digest]
	var stop atomic.Bool
	var collector sync.WaitGroup
	collector.Go(func() {
		for !stop.Load() {
			_, err := s.Collect(func() ([]Digest, error) {
				if d := root.Load(); d != nil {
					return []Digest{*d}, nil
				}
				return nil, nil
			})
			if err != nil {
				t.Error(err)
			}
		}
	})
	defer collector.Wait()
	defer stop.Store(true)

	for range 20 {
		l := newLease(t, s)
		img := mustPull(t, l, ref)
		for range 20 {
			root.Store(&img.Digest)
			must(t, l.Close())
			l = newLease(t, s)
			_, err := l.Image(img.Digest)
			must(t, err)
			root.Store(nil)
		}
		_, err := os.Stat(img.LayerDirs[1] + "/d/b")
		must(t, errors.Join(err, l.Close()))
	}
}
