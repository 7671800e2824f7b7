package image

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"golang.org/x/sys/unix"

	"yoq/internal/crash"
	"yoq/internal/inroot/treetest"
)

func TestPull(t *testing.T) {
	reg := newRegistry(t)
	layers := []testLayer{gzipLayer(t, "tmp/ 1777 0:0", "a 600 1:1 one", "b"), zstdLayer(t, ".wh.b", "c => a"), plainLayer(t, "tmp/d")}
	ref, desc := reg.add("1", newImage(layers...))
	s, l := newStore(t)
	if _, err := s.Image(desc.Digest); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("before the pull: %v", err)
	}

	var rec recorder
	for _, state := range []State{Complete, Exists} {
		img, err := l.Pull(t.Context(), ref, rec.options())
		must(t, err)
		if img.Digest != desc.Digest || img.Config.Config.Cmd[0] != "sh" {
			t.Errorf("pulled %s with config %+v", img.Digest, img.Config)
		}
		wantFiles(t, img, "a 600 1:1 one", "c 600 1:1 one", "tmp/ 1777 0:0", "tmp/d 644 0:0")
		for _, layer := range layers {
			rec.want(t, layer, state)
		}
	}
	if n := reg.seen("/blobs/"); n != 4 {
		t.Errorf("fetched %d blobs; want 4", n)
	}
	if n := count(t, s, partialArea, scratchArea); n > 0 {
		t.Errorf("%d leftovers", n)
	}
}

func TestLayersAreSharedWhereTheyComeOutTheSame(t *testing.T) {
	reg := newRegistry(t)
	implied := gzipLayer(t, "d/f")
	first, _ := reg.add("1", newImage(gzipLayer(t, "d/ 700 0:0"), implied, gzipLayer(t, "x")))
	second, _ := reg.add("2", newImage(gzipLayer(t, "d/ 711 0:0"), implied, zstdLayer(t, "x")))
	_, l := newStore(t)

	a, b := mustPull(t, l, first), mustPull(t, l, second)
	wantFiles(t, a, "d/ 700 0:0", "d/f 644 0:0", "x 644 0:0")
	wantFiles(t, b, "d/ 711 0:0", "d/f 644 0:0", "x 644 0:0")
	if a.LayerDirs[2] != b.LayerDirs[2] {
		t.Error("equal content was unpacked twice")
	}
	if n := reg.seen(digestOf(implied.blob).Hex); n != 1 {
		t.Errorf("the common blob was fetched %d times", n)
	}
}

func TestPullOddStacks(t *testing.T) {
	reg := newRegistry(t)
	_, l := newStore(t)
	empty, implied := gzipLayer(t), gzipLayer(t, "d/f")

	ref, _ := reg.add("repeats", newImage(empty, implied, gzipLayer(t, "d/ 700 0:0", "d/.wh.f"), empty, implied))
	wantFiles(t, mustPull(t, l, ref), "d/ 700 0:0", "d/f 644 0:0")
	if n := reg.seen(digestOf(implied.blob).Hex); n != 1 {
		t.Errorf("a repeated blob was fetched %d times", n)
	}

	ref, _ = reg.add("opaque", newImage(gzipLayer(t, "old"), gzipLayer(t, "new", ".wh..wh..opq")))
	wantFiles(t, mustPull(t, l, ref), "new 644 0:0")

	var tall []testLayer
	for i := range 127 { // Each needs all those beneath it.
		tall = append(tall, plainLayer(t, fmt.Sprint("d/", i)))
	}
	for _, layers := range [][]testLayer{nil, tall} {
		ref, _ = reg.add("n", newImage(layers...))
		if n := len(mustPull(t, l, ref).LayerDirs); n != len(layers) {
			t.Errorf("got %d layers; want %d", n, len(layers))
		}
	}
}

func TestPullChoosesAPlatform(t *testing.T) {
	reg := newRegistry(t)
	index := v1.IndexManifest{SchemaVersion: 2, MediaType: types.DockerManifestList}
	digests := map[string]Digest{}
	for _, name := range []string{"windows/" + runtime.GOARCH, "unknown/unknown", "linux/arm/v6", "linux/arm/v7", "linux/" + runtime.GOARCH, "linux/mips"} {
		p, err := v1.ParsePlatform(name)
		must(t, err)
		img := newImage(gzipLayer(t, "f"))
		img.config.OS, img.config.Architecture, img.config.Variant = p.OS, p.Architecture, p.Variant
		_, desc := reg.add("last", img)
		desc.Platform, digests[name] = p, desc.Digest
		index.Manifests = append(index.Manifests, desc)
	}
	raw := marshal(t, index)
	reg.serve("multi", raw)
	reg.serve(digestOf(raw).String(), raw)
	pinned := mustParse(t, reg.host+"/app@"+digestOf(raw).String())
	_, l := newStore(t)

	for asked, want := range map[string]string{"": "linux/" + runtime.GOARCH, "arm": "linux/arm/v7", "linux/arm/v6": "linux/arm/v6"} {
		for _, ref := range []Reference{reg.ref("multi"), pinned} {
			img, err := l.Pull(t.Context(), ref, Options{Platform: asked})
			must(t, err)
			suits, _ := img.Suits(asked)
			suitsOther, _ := img.Suits("mips")
			if img.Digest != digests[want] || !suits || suitsOther {
				t.Errorf("platform %q gave %v", asked, img.Config.Platform())
			}
		}
	}
	for _, c := range [][3]string{{"multi", "linux/sparc", "linux/arm/v6"}, {"multi", "darwin/arm64", "not supported"}, {"last", "arm", "not linux/arm"}} {
		_, err := l.Pull(t.Context(), reg.ref(c[0]), Options{Platform: c[1]})
		wantError(t, err, c[2])
	}
	var rec recorder
	if _, err := l.Pull(t.Context(), reg.ref("last"), rec.options()); err != nil || !strings.Contains(rec.warnings, "linux/mips") {
		t.Errorf("a foreign image gave %v and warnings %q", err, rec.warnings)
	}
}

func TestPullRefusesBadImages(t *testing.T) {
	good := gzipLayer(t, "f 644 0:0 good")
	var bomb bytes.Buffer
	must(t, tar.NewWriter(&bomb).WriteHeader(&tar.Header{Name: "zeros", Size: 10 << 30}))
	withBlob := func(blob []byte) func(*testRegistry, *testImage) {
		return func(reg *testRegistry, _ *testImage) {
			reg.add("1", newImage(testLayer{types.OCILayer, blob, good.diffID}))
		}
	}
	withManifest := func(raw string) func(*testRegistry, *testImage) {
		return func(reg *testRegistry, _ *testImage) { reg.serve("1", []byte(raw)) }
	}
	edited := func(edit func(*testImage)) func(*testRegistry, *testImage) {
		return func(reg *testRegistry, img *testImage) { edit(img); reg.add("1", img) }
	}
	swapped := func(blob []byte) func(*testRegistry, *testImage) {
		return func(reg *testRegistry, _ *testImage) { reg.serve(digestOf(good.blob).String(), blob) }
	}
	for name, c := range map[string]struct {
		spoil func(*testRegistry, *testImage)
		err   string
	}{
		"another blob": {swapped(gzipLayer(t, "f 644 0:0 evil").blob), "digest mismatch"},
		"garbage":      {swapped(bytes.Repeat([]byte("?"), 1000)), "digest mismatch"},
		"short blob":   {swapped(good.blob[:20]), "digest mismatch"},
		"another config": {func(reg *testRegistry, img *testImage) {
			reg.serve(img.manifest.Config.Digest.String(), bytes.Repeat([]byte(" "), 1000))
		}, "config: digest mismatch"},
		"wrong diff ID":    {edited(func(i *testImage) { i.config.RootFS.DiffIDs[0] = digestOf(nil) }), "uncompressed digest mismatch"},
		"wrong size":       {edited(func(i *testImage) { i.manifest.Layers[0].Size++ }), "the manifest is wrong"},
		"negative size":    {edited(func(i *testImage) { i.manifest.Layers[0].Size = -1 }), "negative"},
		"huge blob":        {edited(func(i *testImage) { i.manifest.Layers[0].Size = 65 << 30 }), blobLimitVariable},
		"missing blob":     {edited(func(i *testImage) { i.manifest.Layers[0].Digest = digestOf(nil) }), "not found"},
		"path as a digest": {edited(func(i *testImage) { i.manifest.Layers[0].Digest.Hex = "../../x" }), "malformed"},
		"too few diff IDs": {edited(func(i *testImage) { i.config.RootFS.DiffIDs = nil }), "lists 0 layers"},
		"a Helm chart":     {edited(func(i *testImage) { i.manifest.Config.MediaType = "application/vnd.cncf.helm.config.v1+json" }), "not a container image"},
		"for Windows":      {edited(func(i *testImage) { i.config.OS = "windows" }), "only Linux"},
		"schema 1":         {withManifest(`{"schemaVersion":1}`), "push the image again"},
		"a web page":       {withManifest("<html>\n"), "malformed"},
		"huge manifest":    {withManifest(strings.Repeat(" ", maxJSONSize+1)), "limit of 10 MiB"},
		"manifest bomb":    {withManifest(`{"layers":[` + strings.Repeat("{},", 3<<20) + `{}]}`), "items"},
		"gzip bomb":        {withBlob(gzipped(t, bomb.Bytes())), unpackedLimitVariable},
		"zstd memory bomb": {withBlob([]byte("\x28\xb5\x2f\xfd\x00\xa0\x01\x00\x00")), "window size"},
		"cut gzip":         {withBlob(good.blob[:len(good.blob)-4]), "unexpected EOF"},
		"escaping entry":   {withBlob(gzipLayer(t, "../../../x").blob), "outside"},
	} {
		t.Run(name, func(t *testing.T) {
			reg, img := newRegistry(t), newImage(good)
			ref, _ := reg.add("1", img)
			c.spoil(reg, img)
			s, l := newStore(t)
			_, err := l.Pull(t.Context(), ref, Options{})
			wantError(t, err, c.err)
			wantNoContent(t, s)
		})
	}
}

func TestPullVerifiesWhatTheStoreAlreadyHas(t *testing.T) {
	reg := newRegistry(t)
	a, b := gzipLayer(t, "a"), gzipLayer(t, "b")
	honest, desc := reg.add("honest", newImage(a, b))
	liar, liarDesc := reg.add("liar", newImage(testLayer{a.mediaType, a.blob, b.diffID}))
	_, l := newStore(t)
	mustPull(t, l, honest)

	_, err := l.Pull(t.Context(), liar, Options{})
	wantError(t, err, "uncompressed digest mismatch")

	reg.serve(liarDesc.Digest.String(), reg.content[desc.Digest.String()])
	_, err = l.Pull(t.Context(), mustParse(t, reg.host+"/app@"+liarDesc.Digest.String()), Options{})
	wantError(t, err, "manifest: digest mismatch")
}

func TestLimitsCanBeSet(t *testing.T) {
	reg := newRegistry(t)
	padded := append(treetest.Tar(t, "f"), make([]byte, 2<<20)...)
	ref, _ := reg.add("1", newImage(testLayer{types.OCILayer, gzipped(t, padded), digestOf(padded)}))
	for _, c := range []struct{ variable, value, err string }{
		{unpackedLimitVariable, "1MiB", "decompression bomb"},
		{unpackedLimitVariable, "3m", ""},
		{blobLimitVariable, "1k", "limit of 1024"},
		{blobLimitVariable, "lots", "not a size"},
		{blobLimitVariable, "99999999999t", "not a size"},
	} {
		t.Run(c.value, func(t *testing.T) {
			t.Setenv(c.variable, c.value)
			_, l := newStore(t)
			if _, err := l.Pull(t.Context(), ref, Options{}); c.err == "" {
				must(t, err)
			} else {
				wantError(t, err, c.err)
			}
		})
	}
}

func TestPullResumes(t *testing.T) {
	layer := bigLayer(t)
	hex, half := digestOf(layer.blob).Hex, len(layer.blob)/2
	for _, damaged := range []bool{false, true} {
		reg := newRegistry(t)
		ref, _ := reg.add("1", newImage(layer))
		s, l := newStore(t)

		reg.setIntercept(func(w http.ResponseWriter, r *http.Request) bool {
			if !strings.HasSuffix(r.URL.Path, hex) {
				return false
			}
			_, _ = w.Write(layer.blob[:half])
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
			return true
		})
		ctx, cancel := context.WithCancel(t.Context())
		_, err := l.Pull(ctx, ref, Options{Progress: func(p Progress) {
			if p.Done == int64(half) {
				cancel()
			}
		}})
		cancel()
		if !errors.Is(err, context.Canceled) {
			t.Fatalf("interrupted pull: %v", err)
		}
		wantNoContent(t, s)
		must(t, s.Tidy())
		if damaged {
			must(t, os.WriteFile(s.path(partialArea, hex), make([]byte, half), 0o600))
		}

		reg.setIntercept(nil)
		mustPull(t, l, ref)
		resumed, all := reg.seen(hex, fmt.Sprintf("bytes=%d-", half)), reg.seen(hex)
		if resumed != 1 || (all == 3) != damaged {
			t.Errorf("damaged=%v: %d requests, %d of them for the second half", damaged, all, resumed)
		}
	}
}

func TestPullTriesMirrorsInOrder(t *testing.T) {
	empty, corrupt, mirror, origin := newRegistry(t), newRegistry(t), newRegistry(t), newRegistry(t)
	layer := gzipLayer(t, "f")
	corrupt.add("1", newImage(layer))
	corrupt.serve(digestOf(layer.blob).String(), make([]byte, len(layer.blob)))
	mirror.add("1", newImage(layer))
	ref, _ := origin.add("1", newImage(layer))
	onlyAtOrigin, _ := origin.add("2", newImage(layer))
	t.Setenv("YOQ_REGISTRY_MIRRORS", fmt.Sprintf("%[1]s=%s, %[1]s=%[3]s, %[1]s=http://%[4]s/cache", origin.host, empty.host, corrupt.host, mirror.host))
	_, l := newStore(t)

	var rec recorder
	_, err := l.Pull(t.Context(), ref, rec.options())
	must(t, err)
	if origin.seen() != 0 || mirror.seen("/v2/cache/app/blobs/") == 0 || strings.Count(rec.warnings, "skipping mirror") != 2 {
		t.Errorf("the origin saw %q, the mirror %q; warnings: %s", origin.requests, mirror.requests, rec.warnings)
	}
	mustPull(t, l, onlyAtOrigin)
}

func TestFiftyProcessesFetchOneCopy(t *testing.T) {
	reg := newRegistry(t)
	a, b := bigLayer(t), gzipLayer(t, "b")
	forward, _ := reg.add("1", newImage(a, b))
	backward, _ := reg.add("2", newImage(b, a))
	s := &Store{dir: t.TempDir()} // They race to create it, too.

	var pulls []*exec.Cmd
	for i := range 50 {
		cmd := pullCommand(s, []Reference{forward, backward}[i%2])
		cmd.Stderr = os.Stderr
		must(t, cmd.Start())
		pulls = append(pulls, cmd)
	}
	for _, cmd := range pulls {
		if err := cmd.Wait(); err != nil {
			t.Error(err)
		}
	}
	if fetched, layers, junk := reg.seen("/blobs/"), count(t, s, layerArea), count(t, s, scratchArea, partialArea); fetched != 4 || layers != 2 || junk != 0 {
		t.Errorf("fetched %d blobs and stored %d layers with %d leftovers; want 4, 2 and 0", fetched, layers, junk)
	}
}

func TestPullKilledAtEveryStep(t *testing.T) {
	reg := newRegistry(t)
	ref, desc := reg.add("1", newImage(gzipLayer(t, "d/ 700 0:0"), gzipLayer(t, "d/f"), bigLayer(t), gzipLayer(t, ".wh.big")))
	for _, step := range []string{"manifest", "claim", "config", "download", "unpack", "sync", "blobs", "layers", "record", "done"} {
		t.Run(step, func(t *testing.T) {
			s, l := newStore(t)
			cmd := pullCommand(s, ref, crash.Variable+"=pull."+step)
			if out, err := cmd.CombinedOutput(); cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != unix.SIGKILL {
				t.Fatalf("not killed: %v\n%s", err, out)
			}
			if _, err := s.Image(desc.Digest); (err == nil) != (step == "done") {
				t.Errorf("Image: %v", err)
			}
			must(t, s.Tidy())
			if n := count(t, s, scratchArea); n > 0 {
				t.Errorf("Tidy left %d things", n)
			}

			wantFiles(t, mustPull(t, l, ref), "d/ 700 0:0", "d/f 644 0:0")
			must(t, l.Close())
			collect(t, s) // The dead process's lease must have lapsed.
			wantNoContent(t, s)
		})
	}
}

func TestPullWithASingleIDWarnsOnce(t *testing.T) {
	reg := newRegistry(t)
	ref, desc := reg.add("1", newImage(gzipLayer(t, "a 4755 70000:0", "gone"), gzipLayer(t, "b 640 0:42", ".wh.gone")))
	s, _ := newStore(t)

	cmd := pullCommand(s, ref)
	ids := []syscall.SysProcIDMap{{Size: 1}}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: ids, GidMappings: ids}
	out, err := cmd.CombinedOutput()
	if err != nil || bytes.Count(out, []byte("/etc/subuid")) != 1 || !bytes.Contains(out, []byte("owns 2 of")) {
		t.Fatalf("%v\n%s", err, out)
	}
	img, err := s.Image(desc.Digest)
	must(t, err)
	wantFiles(t, img, "a 755 0:0", "b 640 0:0")
}

func TestPullOnAFullDisk(t *testing.T) {
	reg := newRegistry(t)
	small, desc := reg.add("small", newImage(gzipLayer(t, "f 644 0:0 x")))
	big, _ := reg.add("big", newImage(bigLayer(t)))

	// A mount that is attached nowhere, reached through its descriptor.
	fsfd, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	must(t, err)
	must(t, errors.Join(unix.FsconfigSetString(fsfd, "size", "1500k"), unix.FsconfigCreate(fsfd)))
	mnt, err := unix.Fsmount(fsfd, unix.FSMOUNT_CLOEXEC, 0)
	must(t, errors.Join(err, unix.Close(fsfd)))
	defer func() { _ = unix.Close(mnt) }()
	s, err := Open(fmt.Sprint("/proc/self/fd/", mnt))
	must(t, err)

	l := newLease(t, s)
	_, err = l.Pull(t.Context(), big, Options{})
	wantError(t, err, "yoq prune")
	wantNoContent(t, s)
	mustPull(t, l, small)
	must(t, l.Close())

	if err := os.WriteFile(s.dir+"/filler", make([]byte, 2<<20), 0o600); !diskFull(err) {
		t.Fatalf("filling the disk: %v", err)
	}
	l = newLease(t, s)
	_, err = l.Image(desc.Digest)
	must(t, errors.Join(err, l.Close()))
	collect(t, s)
	wantNoContent(t, s)
}
