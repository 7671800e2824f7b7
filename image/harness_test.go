package image

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	ggcr "github.com/google/go-containerregistry/pkg/registry"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"yoq/internal/inroot/treetest"
)

var must = treetest.Must

const childVariable = "TEST_PULL_CHILD"

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) != "" {
		if err := childPull(os.Args[1], os.Args[2]); err != nil {
			log.Fatal(err)
		}
		return
	}
	_ = flag.Set("rapid.seed", "1") // The command line may still choose another.
	for _, variable := range []string{"YOQ_REGISTRY_MIRRORS", "YOQ_INSECURE_REGISTRIES", blobLimitVariable, unpackedLimitVariable} {
		_ = os.Unsetenv(variable)
	}
	m.Run()
}

func childPull(dir, name string) error {
	s, err := Open(dir)
	if err != nil {
		return err
	}
	ref, err := ParseReference(name)
	if err != nil {
		return err
	}
	l, err := s.Lease()
	if err != nil {
		return err
	}
	_, err = l.Pull(context.Background(), ref, Options{Warn: func(message string) { log.Print(message) }})
	return err
}

// pullCommand pulls in a process of its own.
func pullCommand(s *Store, ref Reference, env ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", s.dir, ref.String())
	cmd.Env = slices.Concat(os.Environ(), env, []string{childVariable + "=1"})
	return cmd
}

func newStore(t *testing.T) (*Store, *Lease) {
	t.Helper()
	s, err := Open(t.TempDir())
	must(t, err)
	return s, newLease(t, s)
}

func newLease(t *testing.T, s *Store) *Lease {
	t.Helper()
	l, err := s.Lease()
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func mustPull(t *testing.T, l *Lease, ref Reference) *Image {
	t.Helper()
	img, err := l.Pull(t.Context(), ref, Options{})
	must(t, err)
	return img
}

func mustParse(t *testing.T, s string) Reference {
	t.Helper()
	ref, err := ParseReference(s)
	must(t, err)
	return ref
}

func collect(t *testing.T, s *Store, roots ...Digest) Reclaimed {
	t.Helper()
	reclaimed, err := s.Collect(func() ([]Digest, error) { return roots, nil })
	must(t, err)
	return reclaimed
}

func count(t *testing.T, s *Store, areas ...area) (n int) {
	t.Helper()
	for _, a := range areas {
		names, err := s.list(a)
		must(t, err)
		n += len(names)
	}
	return n
}

// wantNoContent allows resumable downloads, and nothing else.
func wantNoContent(t *testing.T, s *Store) {
	t.Helper()
	if n := count(t, s, blobArea, layerArea, imageArea, scratchArea); n > 0 {
		t.Errorf("the store holds %d things; want none", n)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got error %q; want one line with %q", err, part)
	}
}

// wantFiles compares what a container would see.
func wantFiles(t *testing.T, img *Image, want ...string) {
	t.Helper()
	treetest.PrivateMounts(t)
	merged, _, unmount := treetest.Overlay(t, t.TempDir(), img.LayerDirs)
	defer unmount()
	if diff := cmp.Diff(want, treetest.List(t, merged)); diff != "" {
		t.Errorf("files differ (-want +got):\n%s", diff)
	}
}

type testLayer struct {
	mediaType types.MediaType
	blob      []byte
	diffID    Digest
}

func plainLayer(t *testing.T, entries ...string) testLayer {
	archive := treetest.Tar(t, entries...)
	return testLayer{types.OCIUncompressedLayer, archive, digestOf(archive)}
}

func gzipLayer(t *testing.T, entries ...string) testLayer {
	l := plainLayer(t, entries...)
	return testLayer{types.OCILayer, gzipped(t, l.blob), l.diffID}
}

func zstdLayer(t *testing.T, entries ...string) testLayer {
	l := plainLayer(t, entries...)
	return testLayer{types.OCILayerZStd, zstd.EncodeTo(nil, l.blob), l.diffID}
}

// bigLayer is read in several pieces.
func bigLayer(t *testing.T) testLayer {
	return plainLayer(t, "big 644 0:0 "+strings.Repeat("x", 1<<20))
}

func gzipped(t *testing.T, data []byte) []byte {
	var buf bytes.Buffer
	zw := gzip.NewWriter(&buf)
	_, err := zw.Write(data)
	must(t, err)
	must(t, zw.Close())
	return buf.Bytes()
}

func marshal[T any](t *testing.T, v T) []byte {
	raw, err := json.Marshal(v)
	must(t, err)
	return raw
}

func describe(mediaType types.MediaType, data []byte) v1.Descriptor {
	return v1.Descriptor{MediaType: mediaType, Size: int64(len(data)), Digest: digestOf(data)}
}

// A testImage can be changed in any way before it is served.
type testImage struct {
	config   v1.ConfigFile
	manifest v1.Manifest
	layers   []testLayer
}

func newImage(layers ...testLayer) *testImage {
	img := &testImage{layers: layers, manifest: v1.Manifest{SchemaVersion: 2, MediaType: types.OCIManifestSchema1}}
	img.manifest.Config.MediaType = types.OCIConfigJSON
	img.config.OS, img.config.Config.Cmd = "linux", []string{"sh"}
	for _, l := range layers {
		img.config.RootFS.DiffIDs = append(img.config.RootFS.DiffIDs, l.diffID)
		img.manifest.Layers = append(img.manifest.Layers, describe(l.mediaType, l.blob))
	}
	return img
}

// A testRegistry serves whatever it is given, right or wrong, and passes all
// else to go-containerregistry's in-memory registry.
type testRegistry struct {
	t    *testing.T
	host string

	mu       sync.Mutex
	content  map[string][]byte // By the end of the URL.
	requests []string
	// intercept may answer a request itself, and says whether it has.
	intercept func(http.ResponseWriter, *http.Request) bool
}

func newRegistry(t *testing.T) *testRegistry {
	reg := &testRegistry{t: t, content: map[string][]byte{}}
	inner := ggcr.New(ggcr.Logger(log.New(io.Discard, "", 0)))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reg.mu.Lock()
		reg.requests = append(reg.requests, fmt.Sprint(r.Method, " ", r.URL, " ", r.Header.Get("Range")))
		data, ok := reg.content[r.URL.Path[strings.LastIndex(r.URL.Path, "/")+1:]]
		intercept := reg.intercept
		reg.mu.Unlock()

		switch {
		case intercept != nil && intercept(w, r):
		case ok && r.Method == http.MethodGet:
			http.ServeContent(w, r, "", treetest.Time, bytes.NewReader(data))
		default:
			inner.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	reg.host = server.Listener.Addr().String()
	return reg
}

func (reg *testRegistry) setIntercept(f func(http.ResponseWriter, *http.Request) bool) {
	reg.mu.Lock()
	defer reg.mu.Unlock()
	reg.intercept = f
}

// serve answers for a tag or digest, in any repository.
func (reg *testRegistry) serve(key string, data []byte) {
	reg.mu.Lock()
	defer reg.mu.Unlock()
	reg.content[key] = data
}

func (reg *testRegistry) ref(tag string) Reference { return mustParse(reg.t, reg.host+"/app:"+tag) }

// add serves an image under a tag, and returns its name and manifest.
func (reg *testRegistry) add(tag string, img *testImage) (Reference, v1.Descriptor) {
	for _, l := range img.layers {
		reg.serve(digestOf(l.blob).String(), l.blob)
	}
	config := marshal(reg.t, img.config)
	img.manifest.Config = describe(img.manifest.Config.MediaType, config)
	raw := marshal(reg.t, img.manifest)
	reg.serve(digestOf(config).String(), config)
	reg.serve(digestOf(raw).String(), raw)
	reg.serve(tag, raw)
	return reg.ref(tag), describe(img.manifest.MediaType, raw)
}

// seen counts the requests whose method, URL and range contain all the parts.
func (reg *testRegistry) seen(parts ...string) (n int) {
	reg.mu.Lock()
	defer reg.mu.Unlock()
	for _, request := range reg.requests {
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(request, part) }) {
			n++
		}
	}
	return n
}

// A recorder keeps the last progress of each layer, and all warnings.
type recorder struct {
	mu       sync.Mutex
	last     map[Digest]Progress
	warnings string
}

func (r *recorder) options() Options {
	r.last, r.warnings = map[Digest]Progress{}, ""
	return Options{
		Progress: func(p Progress) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.last[p.Layer] = p
		},
		Warn: func(message string) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.warnings += message + "\n"
		},
	}
}

func (r *recorder) want(t *testing.T, l testLayer, state State) {
	t.Helper()
	want := Progress{Layer: digestOf(l.blob), Done: int64(len(l.blob)), Total: int64(len(l.blob)), State: state}
	if got := r.last[want.Layer]; got != want {
		t.Errorf("last progress is %+v; want %+v", got, want)
	}
}
