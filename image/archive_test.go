package image

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/zstd"
)

type members map[string][]byte

func (m members) tar(t *testing.T, links ...*tar.Header) []byte {
	var buf bytes.Buffer
	tw := tar.NewWriter(&buf)
	for _, name := range slices.Sorted(maps.Keys(m)) {
		must(t, tw.WriteHeader(&tar.Header{Name: name, Size: int64(len(m[name]))}))
		_, err := tw.Write(m[name])
		must(t, err)
	}
	for _, link := range links {
		must(t, tw.WriteHeader(link))
	}
	must(t, tw.Close())
	return buf.Bytes()
}

func membersOf(t *testing.T, archive []byte) members {
	m := members{}
	for tr := tar.NewReader(bytes.NewReader(archive)); ; {
		hdr, err := tr.Next()
		if errors.Is(err, io.EOF) {
			return m
		}
		must(t, err)
		if hdr.Typeflag == tar.TypeReg {
			m[hdr.Name], err = io.ReadAll(tr)
			must(t, err)
		}
	}
}

// saved returns an archive of two images that share a layer, one of them with
// two names and the other with none.
func saved(t *testing.T, format ArchiveFormat) ([]byte, []Named) {
	reg := newRegistry(t)
	shared := gzipLayer(t, "shared")
	first, _ := reg.add("1", newImage(shared, zstdLayer(t, "a")))
	second, _ := reg.add("2", newImage(shared))
	_, l := newStore(t)
	a, b, alias := mustPull(t, l, first), mustPull(t, l, second), mustParse(t, "alias")
	images := []Named{{&first, a.Digest}, {&alias, a.Digest}, {nil, b.Digest}}

	var buf bytes.Buffer
	wantError(t, l.Save(t.Context(), &buf, append(images, Named{Digest: digestOf(nil)}), format), "not in the store")
	must(t, l.Save(t.Context(), &buf, images, format))
	return buf.Bytes(), images
}

func load(t *testing.T, archive []byte) ([]Named, *Image) {
	t.Helper()
	s, l := newStore(t)
	r := bytes.NewReader(archive)
	images, err := l.Load(t.Context(), r, Options{})
	must(t, err)
	if n := count(t, s, scratchArea); n > 0 || r.Len() > 0 {
		t.Errorf("left %d files and %d unread bytes", n, r.Len())
	}
	img, err := s.Image(images[0].Digest)
	must(t, err)
	return images, img
}

func TestSaveAndLoad(t *testing.T) {
	for _, format := range []ArchiveFormat{DockerArchive, OCIArchive} {
		archive, want := saved(t, format)
		if _, ok := membersOf(t, archive)[dockerManifestFile]; ok != (format == DockerArchive) {
			t.Errorf("format %d: has %s = %v", format, dockerManifestFile, ok)
		}
		for _, input := range [][]byte{append(archive, make([]byte, 1<<20)...), gzipped(t, archive), zstd.EncodeTo(nil, archive)} {
			got, img := load(t, input)
			if diff := cmp.Diff(want, got, cmp.AllowUnexported(Reference{})); diff != "" {
				t.Error(diff)
			}
			wantFiles(t, img, "a 644 0:0", "shared 644 0:0")
		}
	}
}

func TestSavedArchiveSuitsAnOlderReader(t *testing.T) {
	archive, want := saved(t, DockerArchive)
	m := membersOf(t, archive)
	delete(m, indexFile)
	got, img := load(t, m.tar(t))
	if len(got) != 3 || *got[1].Ref != *want[1].Ref || got[2].Ref != nil {
		t.Errorf("loaded %v", got)
	}
	wantFiles(t, img, "a 644 0:0", "shared 644 0:0")
}

func TestLoadLegacyArchive(t *testing.T) {
	layer := plainLayer(t, "f")
	archive := members{
		"./c.json":    marshal(t, newImage(layer, layer).config),
		"1/layer.tar": layer.blob,
		dockerManifestFile: marshal(t, []dockerEntry{{
			Config: "c.json", Layers: []string{"1/layer.tar", "2/layer.tar"},
			RepoTags: []string{"old:1", "trusted@" + digestOf(nil).String()},
		}}),
	}.tar(t, &tar.Header{Typeflag: tar.TypeSymlink, Name: "2/layer.tar", Linkname: "../1/layer.tar"})

	got, img := load(t, archive)
	if got[0].Ref.Familiar() != "old:1" || got[1].Ref != nil {
		t.Errorf("loaded %v; want a tag, and no name by digest", got)
	}
	wantFiles(t, img, "f 644 0:0")
}

func TestLoadIndexWithAbsentPlatforms(t *testing.T) {
	archive, images := saved(t, OCIArchive)
	m := membersOf(t, archive)
	inner := marshal(t, v1.IndexManifest{SchemaVersion: 2, Manifests: []v1.Descriptor{
		{Digest: digestOf(nil), Platform: &v1.Platform{OS: "linux", Architecture: "amd64"}},
		{Digest: images[0].Digest, Platform: &v1.Platform{OS: "linux", Architecture: "mips"}},
	}})
	entry := describe(types.OCIImageIndex, inner)
	entry.Annotations = map[string]string{refNameAnnotation: "example.com/app:1"}
	m[memberName(entry.Digest)] = inner
	m[indexFile] = marshal(t, v1.IndexManifest{SchemaVersion: 2, Manifests: []v1.Descriptor{entry}})

	if got, _ := load(t, m.tar(t)); got[0].Digest != images[0].Digest || got[0].Ref.String() != "example.com/app:1" {
		t.Errorf("loaded %v", got)
	}
}

func TestLoadRefusesBadArchives(t *testing.T) {
	t.Setenv(unpackedLimitVariable, "1m")
	archive, _ := saved(t, OCIArchive)
	tampered := membersOf(t, archive)
	tampered[memberName(digestOf(gzipLayer(t, "shared").blob))] = gzipLayer(t, "evil").blob
	hostFile := members{dockerManifestFile: []byte(`[{"Config":"c"}]`)}

	for want, input := range map[string][]byte{
		"neither index.json": nil,
		"not a complete tar": []byte(strings.Repeat("text\n", 200)),
		"unexpected EOF":     archive[:len(archive)-1500],
		"xz -d":              []byte("\xfd7zXZ\x00"),
		"missing or corrupt": tampered.tar(t),
		"lists no images":    members{dockerManifestFile: []byte("[]")}.tar(t),
		`has no "c"`:         hostFile.tar(t, &tar.Header{Typeflag: tar.TypeSymlink, Name: "c", Linkname: "/etc/passwd"}),
		"decompression bomb": gzipped(t, members{"zeros": make([]byte, 2<<20)}.tar(t)),
		"limit of 10 MiB":    members{indexFile: make([]byte, maxJSONSize+1)}.tar(t),
	} {
		s, l := newStore(t)
		_, err := l.Load(t.Context(), bytes.NewReader(input), Options{})
		wantError(t, err, want)
		wantNoContent(t, s)
	}
}
