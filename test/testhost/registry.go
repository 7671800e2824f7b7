package testhost

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	"yoq/test/internal/distribution"
)

// The registry of every host, and the images that it starts with.
const (
	RegistryAddr = "127.0.0.1:5000"

	Busybox = RegistryAddr + "/busybox"
	Debian  = RegistryAddr + "/debian"
	Nginx   = RegistryAddr + "/nginx"
	Python  = RegistryAddr + "/python"
	Redis   = RegistryAddr + "/redis"
)

// imageStorage is where in the checkout make keeps those images. The benchmarks have larger ones.
var imageStorage = cmp.Or(os.Getenv("YOQ_TEST_IMAGES"), ".cache/images")

// A Registry is a docker-registry on the host's loopback. A host's registries
// share their content, and no other host sees what is pushed to them.
type Registry struct {
	Addr string

	host   *Host
	server *distribution.Server
}

func (h *Host) storage() string { return filepath.Join(h.dir, "registry") }

func (h *Host) startRegistry(addr string, auth *distribution.TokenAuth) *Registry {
	h.t.Helper()
	dir, err := os.MkdirTemp(h.dir, "registry")
	must(h.t, err)
	server, err := distribution.Start(dir, distribution.Config{Network: "tcp", Address: addr, Storage: h.storage(), Token: auth}, Patience)
	must(h.t, err)
	h.ownPIDs = append(h.ownPIDs, server.PID())
	return &Registry{addr, h, server}
}

func (r *Registry) reference(repository string) name.Reference {
	r.host.t.Helper()
	ref, err := name.ParseReference(r.Addr + "/" + repository)
	must(r.host.t, err)
	return ref
}

// Get returns an image such as "busybox" or "app:v2", without involving yoq.
func (r *Registry) Get(repository string) v1.Image {
	r.host.t.Helper()
	image, err := remote.Image(r.reference(repository))
	must(r.host.t, err)
	return image
}

// Put stores an image or an index without involving yoq, and returns its full name.
func (r *Registry) Put(repository string, content remote.Taggable) string {
	r.host.t.Helper()
	must(r.host.t, remote.Push(r.reference(repository), content))
	return r.Addr + "/" + repository
}

// BlobFile returns the file that is served for a digest, so that a test can damage it.
func (r *Registry) BlobFile(digest v1.Hash) string {
	return filepath.Join(r.host.storage(), "docker/registry/v2/blobs", digest.Algorithm, digest.Hex[:2], digest.Hex, "data")
}

// Requests counts the finished requests whose line starts so, as in "GET /v2/redis/blobs/".
func (r *Registry) Requests(prefix string) int {
	r.host.t.Helper()
	log, err := os.ReadFile(r.server.Log)
	must(r.host.t, err)
	return strings.Count(string(log), `] "`+prefix)
}
