package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"yoq/internal/compress"
)

// Load stores the images in a Docker or OCI archive, compressed or not, and
// returns one entry for each name they had there. It reads r once, to its end.
func (l *Lease) Load(ctx context.Context, r io.Reader, opts Options) ([]Named, error) {
	images, err := l.load(ctx, r, opts)
	if err != nil {
		return nil, fmt.Errorf("load: %w", explainDiskError(err))
	}
	return images, nil
}

func (l *Lease) load(ctx context.Context, r io.Reader, opts Options) ([]Named, error) {
	p, err := parsePlatform(opts.Platform)
	if err != nil {
		return nil, err
	}
	lim, err := limitsFromEnv()
	if err != nil {
		return nil, err
	}
	src, err := l.store.newStaged()
	if err != nil {
		return nil, err
	}
	defer func() { _ = src.Close() }()

	a := &archive{staged: src, members: map[string]v1.Descriptor{}, links: map[string]string{}}
	input := &meter{ctx: ctx, r: r}
	if err := a.spool(input, lim); err != nil {
		return nil, err
	}
	lim.archive = input.read
	listed, err := a.images(p)
	if err != nil {
		return nil, err
	}
	var images []Named
	installed := map[Digest]bool{}
	for _, img := range listed {
		if !installed[img.manifest.digest] {
			if _, err := l.newInstall("load", src, src.scratch, lim, opts).run(ctx, img.manifest); err != nil {
				return nil, err
			}
			installed[img.manifest.digest] = true
		}
		images = append(images, Named{Ref: img.ref, Digest: img.manifest.digest})
	}
	return images, nil
}

// A listing is one name of one image in an archive.
type listing struct {
	manifest *manifest
	ref      *Reference
}

// images prefers the OCI index, which keeps digests, to manifest.json.
func (a *archive) images(p platform) (listed []listing, err error) {
	if index, missing := a.member(indexFile); missing == nil {
		listed, err = a.ociImages(index.Digest, p)
	} else if toc, missing := a.member(dockerManifestFile); missing == nil {
		listed, err = a.dockerImages(toc.Digest)
	} else {
		err = fmt.Errorf("not an image archive: it has neither %s nor %s", indexFile, dockerManifestFile)
	}
	if err == nil && len(listed) == 0 {
		err = errors.New("the archive lists no images")
	}
	return listed, err
}

func (a *archive) ociImages(indexBlob Digest, p platform) ([]listing, error) {
	raw, err := a.document(indexBlob)
	if err != nil {
		return nil, err
	}
	index, err := decodeJSON[v1.IndexManifest](indexFile, raw)
	if err != nil {
		return nil, err
	}
	var listed []listing
	for _, entry := range index.Manifests {
		if isAttachment(entry) {
			continue
		}
		m, err := fetchManifest(entry.Digest, a.document)
		if err == nil {
			m, err = resolve(a.presentOnly(m), p, a.document)
		}
		if err != nil {
			return nil, err
		}
		ref, err := annotatedName(entry.Annotations)
		if err != nil {
			return nil, err
		}
		listed = append(listed, listing{m, ref})
	}
	return listed, nil
}

// isAttachment tells a signature or attestation from an image.
func isAttachment(entry v1.Descriptor) bool {
	return entry.Annotations["io.containerd.manifest.subject"] != "" ||
		(entry.Platform != nil && entry.Platform.OS == "unknown") ||
		(entry.ArtifactType != "" && !types.MediaType(entry.ArtifactType).IsConfig())
}

// presentOnly narrows an index to what the archive holds: Docker saves a
// multi-platform index whole, but only the images that it had pulled. If that
// leaves one, there is nothing to choose.
func (a *archive) presentOnly(m *manifest) *manifest {
	if !m.isIndex() {
		return m
	}
	present := []v1.Descriptor{}
	for _, entry := range m.Manifests {
		if _, ok := a.paths[entry.Digest]; ok && !isAttachment(entry) {
			present = append(present, entry)
		}
	}
	if len(present) == 1 {
		present[0].Platform = nil
	}
	return &manifest{Manifests: present}
}

// annotatedName returns nil for a bare tag, which names no repository.
func annotatedName(annotations map[string]string) (*Reference, error) {
	name := annotations[fullNameAnnotation]
	if name == "" && strings.ContainsAny(annotations[refNameAnnotation], "/:") {
		name = annotations[refNameAnnotation]
	}
	if name == "" {
		return nil, nil
	}
	return parseTag(name)
}

// parseTag returns nil for a name with a digest. An archive must not get to say
// which image a digest stands for.
func parseTag(name string) (*Reference, error) {
	ref, err := ParseReference(name)
	if err != nil || ref.digest != "" {
		return nil, err
	}
	return &ref, nil
}

func (a *archive) dockerImages(tocBlob Digest) ([]listing, error) {
	raw, err := a.document(tocBlob)
	if err != nil {
		return nil, err
	}
	entries, err := decodeJSON[[]dockerEntry](dockerManifestFile, raw)
	if err != nil {
		return nil, err
	}
	var listed []listing
	for _, entry := range *entries {
		m, err := a.dockerManifest(entry)
		if err != nil {
			return nil, err
		}
		if len(entry.RepoTags) == 0 {
			listed = append(listed, listing{manifest: m})
		}
		for _, tag := range entry.RepoTags {
			ref, err := parseTag(tag)
			if err != nil {
				return nil, err
			}
			listed = append(listed, listing{m, ref})
		}
	}
	return listed, nil
}

func (a *archive) dockerManifest(entry dockerEntry) (*manifest, error) {
	config, err := a.member(entry.Config)
	if err != nil {
		return nil, err
	}
	config.MediaType = types.OCIConfigJSON
	layers := make([]v1.Descriptor, len(entry.Layers))
	for i, name := range entry.Layers {
		if layers[i], err = a.member(name); err != nil {
			return nil, err
		}
		magic, err := a.head(layers[i].Digest, compress.MagicSize)
		if err != nil {
			return nil, err
		}
		switch compress.Detect(magic) {
		case compress.Gzip:
			layers[i].MediaType = types.OCILayer
		case compress.Zstd:
			layers[i].MediaType = types.OCILayerZStd
		case compress.None:
			layers[i].MediaType = types.OCIUncompressedLayer
		default:
			return nil, fmt.Errorf("layer %.200q is compressed with neither gzip nor zstd", name)
		}
	}
	return newManifest(types.OCIManifestSchema1, config, layers)
}
