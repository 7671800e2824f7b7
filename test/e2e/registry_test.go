package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/compression"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"yoq/test/testhost"
)

func expectRefusal(t *testing.T, h *testhost.Host, status int, reason string, args ...string) {
	t.Helper()
	result := h.Try(h.Command("yoq", args...))
	if err := checkRefusal(result.Stdout, result.Stderr, regexp.MustCompile(reason)); err != nil || result.Status != status {
		t.Errorf("yoq %s: status %d, want %d: %v", strings.Join(args, " "), result.Status, status, err)
	}
}

func skopeo(h *testhost.Host, args ...string) string {
	return h.Output(h.Command("skopeo", append([]string{"--insecure-policy"}, args...)...))
}

func TestPullTakesEachCompression(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := h.Registry.Put("mixed", busyboxWith(t, h,
			compressed(t, archive(t, file("1", "gzip "))),
			compressed(t, archive(t, file("2", "zstd ")), tarball.WithCompression(compression.ZStd), tarball.WithMediaType(types.OCILayerZStd)),
			uncompressed(archive(t, file("3", "plain"))),
		))
		expect(t, h, image, map[string]string{"cat /1 /2 /3": "gzip zstd plain"})
	})
}

func TestPullTakesDockerMediaTypes(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := testhost.RegistryAddr + "/docker"
		skopeo(h, "copy", "--format=v2s2", "--src-tls-verify=false", "--dest-tls-verify=false", "docker://"+testhost.Busybox, "docker://"+image)
		if kind, err := h.Registry.Get("docker").MediaType(); kind != types.DockerManifestSchema2 {
			t.Fatalf("the fixture is a %s: %v", kind, err)
		}
		expect(t, h, image, map[string]string{"echo runs": "runs"})
	})
}

func TestPullPicksThisPlatform(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		built := func(arch string) mutate.IndexAddendum {
			image := busyboxWith(t, h, compressed(t, archive(t, file("arch", arch))))
			return mutate.IndexAddendum{
				Add:        reconfigured(t, image, func(c *v1.ConfigFile) { c.Architecture = arch }),
				Descriptor: v1.Descriptor{Platform: &v1.Platform{OS: "linux", Architecture: arch}},
			}
		}
		for name, kind := range map[string]types.MediaType{"index": types.OCIImageIndex, "list": types.DockerManifestList} {
			index := mutate.AppendManifests(mutate.IndexMediaType(empty.Index, kind), built("s390x"), built(runtime.GOARCH), built("mips"))
			expect(t, h, h.Registry.Put(name, index), map[string]string{"cat /arch": runtime.GOARCH})
		}
		foreign := h.Registry.Put("foreign", mutate.AppendManifests(empty.Index, built("s390x")))
		expectRefusal(t, h, 1, runtime.GOARCH, "pull", foreign)
	})
}

func TestPullFetchesASharedLayerOnce(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		own := compressed(t, archive(t, file("own", "")))
		derived := h.Registry.Put("derived", busyboxWith(t, h, own))
		h.Yoq("pull", testhost.Busybox)
		h.Yoq("pull", derived)
		h.Yoq("pull", derived)

		h.Eventually(func() error { // The registry logs a request after answering it.
			if n := h.Registry.Requests("GET /v2/derived/blobs/"); n != 2 {
				return fmt.Errorf("%d blobs were fetched, want the configuration and one layer", n)
			}
			return nil
		})
		if copies := h.Output(exec.Command("find", h.State(), "-path", "*/bin/busybox")); strings.Count(copies, "/bin/busybox") != 1 {
			t.Errorf("want one unpacked copy of the base, have:\n%s", copies)
		}
	})
}

func TestPullShowsProgressOnlyOnATerminal(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		if piped := h.Try(h.Command("yoq", "pull", testhost.Busybox)); piped.Status != 0 || strings.ContainsAny(piped.Stdout+piped.Stderr, "\x1b\r") {
			t.Errorf("into a pipe: %#v", piped)
		}
		manifest, err := h.Registry.Get("debian").Manifest()
		check(t, err)
		terminal := h.StartInTerminal(h.Command("yoq", "pull", testhost.Debian), 24, 100)
		if shown := terminal.Wait(); shown.Status != 0 || !strings.Contains(shown.Stdout, manifest.Layers[0].Digest.Hex[:12]) {
			t.Errorf("on a terminal, want a bar for the layer: %#v", shown)
		}
	})
}

func TestPullRefusesWrongDigests(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		// The damaged layer is as long as the true one and unpacks as well, so only its digest gives it away.
		content := archive(t, file("marker", "true"))
		layer := uncompressed(content)
		damaged := h.Registry.Put("damaged", busyboxWith(t, h, layer))
		digest, err := layer.Digest()
		check(t, err)
		check(t, os.WriteFile(h.Registry.BlobFile(digest), bytes.Replace(content, []byte("true"), []byte("fake"), 1), 0o644))

		// Here the blob is as the manifest says, but unpacks to other than the configuration says.
		lying := h.Registry.Put("lying", busyboxWith(t, h, mislabelled{compressed(t, archive(t, file("marker", "fake"))), digest}))

		for _, image := range []string{damaged, lying} {
			expectRefusal(t, h, 1, digest.Hex[:12], "pull", image)
			expectRefusal(t, h, 125, digest.Hex[:12], "run", image, "true")
		}
		if images := h.Yoq("images", "--json"); images != "[]" {
			t.Errorf("images: %s", images)
		}
		if kept := h.Output(exec.Command("find", h.State(), "-name", "marker", "-o", "-name", digest.Hex)); kept != "" {
			t.Errorf("the store kept:\n%s", kept)
		}

		check(t, os.WriteFile(h.Registry.BlobFile(digest), content, 0o644))
		expect(t, h, damaged, map[string]string{"cat /marker": "true"})
	})
}

type mislabelled struct {
	v1.Layer
	diffID v1.Hash
}

func (m mislabelled) DiffID() (v1.Hash, error) { return m.diffID, nil }

func TestBearerTokens(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		registry := h.StartTokenRegistry()
		public, private := registry.Addr+"/busybox", registry.Addr+"/private/busybox"
		const denied = "(?i)unauthorized|denied|log ?in"

		h.Yoq("pull", public)
		expectRefusal(t, h, 1, denied, "push", public, private)

		type account struct {
			Auth []byte `json:"auth"`
		}
		config, err := json.Marshal(map[string]map[string]account{
			"auths": {registry.Addr: {[]byte(testhost.RegistryUser + ":" + testhost.RegistryPassword)}},
		})
		check(t, err)
		configFile := filepath.Join(h.Home, ".docker/config.json")
		h.Mkdir(filepath.Dir(configFile))
		check(t, os.WriteFile(configFile, config, 0o644))
		h.Yoq("push", public, private)
		h.Yoq("pull", private)

		check(t, os.Remove(configFile))
		expectRefusal(t, h, 1, denied, "pull", private)
	})
}

// The registry has never seen these blobs, so yoq has to upload them itself.
func TestPushUploadsWhatSkopeoReadsBack(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := busyboxWith(t, h, compressed(t, archive(t, file("new", "content"))))
		manifest, err := image.Manifest()
		check(t, err)
		h.Yoq("pull", h.Registry.Put("source", image))

		for _, blob := range append(manifest.Layers, manifest.Config) {
			check(t, os.Remove(h.Registry.BlobFile(blob.Digest)))
		}

		target := testhost.RegistryAddr + "/target"
		h.Yoq("push", testhost.RegistryAddr+"/source", target)
		skopeo(h, "copy", "--src-tls-verify=false", "docker://"+target, "dir:copy")

		sent, err := image.RawManifest()
		check(t, err)
		if got, err := os.ReadFile(filepath.Join(h.Work, "copy/manifest.json")); !bytes.Equal(got, sent) {
			t.Errorf("read back the manifest %s (%v), want %s", got, err, sent)
		}
	})
}
