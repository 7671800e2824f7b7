package image

import (
	"net/http"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/v1/types"
)

func TestPushKeepsDigestsAndSkipsWhatIsThere(t *testing.T) {
	from, to := newRegistry(t), newRegistry(t)
	layer := gzipLayer(t, "f")
	source := newImage(layer, zstdLayer(t, "g"), layer)
	source.manifest.MediaType = types.DockerManifestSchema2
	ref, desc := from.add("1", source)
	_, l := newStore(t)
	mustPull(t, l, ref)

	var rec recorder
	for _, state := range []State{Complete, Exists} {
		must(t, l.Push(t.Context(), desc.Digest, to.ref("copy"), rec.options()))
		rec.want(t, layer, state)
	}
	if uploads, mounts := to.seen("PUT", "/uploads/"), to.seen("mount="); uploads != 3 || mounts != 0 {
		t.Errorf("%d uploads and %d mounts; want 3 and 0", uploads, mounts)
	}
	_, other := newStore(t)
	if got := mustPull(t, other, to.ref("copy")).Digest; got != desc.Digest {
		t.Errorf("read back %s; want %s", got, desc.Digest)
	}

	wantError(t, l.Push(t.Context(), digestOf(nil), to.ref("x"), Options{}), "not in the store")
	wantError(t, l.Push(t.Context(), desc.Digest, mustParse(t, to.host+"/app@"+digestOf(nil).String()), Options{}), "under a tag")
}

func TestPushMountsFromWhereItPulled(t *testing.T) {
	for _, allowed := range []bool{true, false} {
		reg := newRegistry(t)
		layer := gzipLayer(t, "f")
		ref, desc := reg.add("1", newImage(layer))
		_, l := newStore(t)
		mustPull(t, l, ref)

		reg.setIntercept(func(w http.ResponseWriter, r *http.Request) bool {
			switch {
			case r.URL.Query().Get("from") == "app" && !allowed:
				w.WriteHeader(http.StatusForbidden)
			case r.URL.Query().Get("from") == "app", strings.Contains(r.URL.Path, "/manifests/"):
				w.WriteHeader(http.StatusCreated)
			default:
				return false
			}
			return true
		})
		must(t, l.Push(t.Context(), desc.Digest, mustParse(t, reg.host+"/other"), Options{}))
		if uploads := reg.seen("PUT", "/uploads/"); reg.seen("mount=") != 2 || (uploads == 0) != allowed {
			t.Errorf("allowed=%v: requests %q", allowed, reg.requests)
		}
	}
}
