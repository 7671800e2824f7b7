package image

import (
	"archive/tar"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// Named is an image in an archive.
type Named struct {
	Ref    *Reference // Nil if it has no name.
	Digest Digest
}

// An ArchiveFormat is a layout for images in a tar file.
type ArchiveFormat int

const (
	// DockerArchive is what "docker save" writes: an OCI layout, and beside it
	// the manifest.json that older readers need.
	DockerArchive ArchiveFormat = iota
	// OCIArchive is an OCI layout alone.
	OCIArchive
)

const (
	layoutFile         = "oci-layout"
	indexFile          = "index.json"
	dockerManifestFile = "manifest.json"

	// Docker and containerd put an image's full name in the first annotation,
	// and its tag in the second. Podman puts the full name in the second.
	fullNameAnnotation = "io.containerd.image.name"
	refNameAnnotation  = "org.opencontainers.image.ref.name"
)

// A dockerEntry is one image in manifest.json. Its fields name archive members.
type dockerEntry struct {
	Config   string
	RepoTags []string
	Layers   []string
}

func memberName(blob Digest) string { return "blobs/" + blob.Algorithm + "/" + blob.Hex }

// Save writes stored images to w as a tar archive. Their digests do not change,
// and the same images always give the same bytes.
func (l *Lease) Save(ctx context.Context, w io.Writer, images []Named, format ArchiveFormat) error {
	if err := l.save(ctx, w, images, format); err != nil {
		return fmt.Errorf("save: %w", err)
	}
	return nil
}

func (l *Lease) save(ctx context.Context, w io.Writer, images []Named, format ArchiveFormat) error {
	// Everything is looked up first, so that a missing image leaves no output.
	toc := contents{
		index:   v1.IndexManifest{SchemaVersion: 2, MediaType: types.OCIImageIndex, Manifests: []v1.Descriptor{}},
		entries: map[Digest]*dockerEntry{},
		listed:  map[Digest]bool{},
	}
	for _, named := range images {
		m, err := l.manifest(named.Digest)
		if err != nil {
			return err
		}
		toc.add(m, named.Ref)
	}

	tw := tar.NewWriter(w)
	if err := writeJSON(tw, layoutFile, map[string]string{"imageLayoutVersion": "1.0.0"}); err != nil {
		return err
	}
	if err := writeJSON(tw, indexFile, toc.index); err != nil {
		return err
	}
	if format == DockerArchive {
		if err := writeJSON(tw, dockerManifestFile, toc.docker); err != nil {
			return err
		}
	}
	for _, dir := range []string{"blobs/", "blobs/" + algorithm + "/"} {
		if err := tw.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: dir, Mode: 0o755}); err != nil {
			return err
		}
	}
	for _, blob := range toc.blobs {
		if err := l.store.writeBlob(ctx, tw, blob); err != nil {
			return err
		}
	}
	return tw.Close()
}

// contents is what an archive will hold.
type contents struct {
	index   v1.IndexManifest
	docker  []*dockerEntry
	entries map[Digest]*dockerEntry
	blobs   []v1.Descriptor
	listed  map[Digest]bool
}

func (c *contents) add(m *manifest, ref *Reference) {
	entry := c.entries[m.digest]
	if entry == nil {
		entry = &dockerEntry{Config: memberName(m.Config.Digest), Layers: []string{}}
		for _, layer := range m.Layers {
			entry.Layers = append(entry.Layers, memberName(layer.Digest))
		}
		c.entries[m.digest] = entry
		c.docker = append(c.docker, entry)
	}
	desc := m.descriptor()
	if ref != nil && ref.tag != "" {
		if slices.Contains(entry.RepoTags, ref.Familiar()) {
			return
		}
		entry.RepoTags = append(entry.RepoTags, ref.Familiar())
		desc.Annotations = map[string]string{fullNameAnnotation: ref.String(), refNameAnnotation: ref.tag}
	}
	c.index.Manifests = append(c.index.Manifests, desc)
	for _, blob := range append(m.blobs(), desc) {
		if !c.listed[blob.Digest] {
			c.listed[blob.Digest] = true
			c.blobs = append(c.blobs, blob)
		}
	}
}

func writeJSON[T any](tw *tar.Writer, name string, v T) error {
	raw, err := json.Marshal(v)
	if err != nil {
		return err
	}
	if err := tw.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(raw))}); err != nil {
		return err
	}
	_, err = tw.Write(raw)
	return err
}

func (s *Store) writeBlob(ctx context.Context, tw *tar.Writer, blob v1.Descriptor) error {
	f, err := os.Open(s.path(blobArea, blob.Digest.Hex))
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()

	if err := tw.WriteHeader(&tar.Header{Name: memberName(blob.Digest), Mode: 0o644, Size: blob.Size}); err != nil {
		return err
	}
	_, err = io.Copy(tw, newBlobReader(&meter{ctx: ctx, r: f}, blob, nil))
	return err
}
