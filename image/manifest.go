package image

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// A manifest is an image manifest or an index, with the bytes that its digest
// is of. Which it is follows from its content, as only that is verified.
type manifest struct {
	v1.Manifest
	Manifests []v1.Descriptor `json:"manifests"`

	raw    []byte
	digest Digest
}

func (m *manifest) isIndex() bool { return m.Manifests != nil }

func (m *manifest) descriptor() v1.Descriptor {
	d := v1.Descriptor{MediaType: m.MediaType, Size: int64(len(m.raw)), Digest: m.digest}
	if d.MediaType == "" {
		d.MediaType = types.OCIManifestSchema1
	}
	return d
}

// blobs lists what an image manifest refers to, each once, the config last.
func (m *manifest) blobs() []v1.Descriptor {
	var blobs []v1.Descriptor
	seen := map[Digest]bool{}
	for _, d := range append(m.Layers[:len(m.Layers):len(m.Layers)], m.Config) {
		if !seen[d.Digest] {
			seen[d.Digest] = true
			blobs = append(blobs, d)
		}
	}
	return blobs
}

// decodeJSON parses a stranger's document in bounded memory.
func decodeJSON[T any](what string, raw []byte) (*T, error) {
	if len(raw) > maxJSONSize {
		return nil, tooLarge(what)
	}
	if bytes.Count(raw, []byte(",")) > maxJSONItems {
		return nil, fmt.Errorf("%s has more than %d items", what, maxJSONItems)
	}
	var v T
	if err := json.Unmarshal(raw, &v); err != nil {
		return nil, fmt.Errorf("%s is malformed: %.200w", what, err)
	}
	return &v, nil
}

func tooLarge(what string) error {
	return fmt.Errorf("%s is larger than the limit of %d MiB", what, maxJSONSize>>20)
}

func parseManifest(raw []byte) (*manifest, error) {
	m, err := decodeJSON[manifest]("manifest", raw)
	if err != nil {
		return nil, err
	}
	m.raw, m.digest = raw, digestOf(raw)
	switch {
	case m.SchemaVersion != 2:
		return nil, fmt.Errorf("manifest has schema version %d, not 2; push the image again with a current tool", m.SchemaVersion)
	case m.isIndex() && m.Layers != nil:
		return nil, errors.New("manifest is both an image and an index")
	case m.isIndex():
		return m, nil
	case !m.Config.MediaType.IsConfig():
		return nil, fmt.Errorf("not a container image: its config has type %.100q", m.Config.MediaType)
	case m.Config.Size > maxJSONSize:
		return nil, tooLarge("config")
	case len(m.Layers) > maxLayers:
		return nil, fmt.Errorf("the image has %d layers, and overlayfs stacks at most %d; squash it", len(m.Layers), maxLayers)
	}
	for _, layer := range m.Layers {
		if t := string(layer.MediaType); !strings.Contains(t, ".tar") || strings.HasSuffix(t, "+encrypted") {
			return nil, fmt.Errorf("layers of type %.100q are not supported", t)
		}
	}
	for _, blob := range m.blobs() {
		if err := checkDigest(blob.Digest); err != nil {
			return nil, err
		}
		if blob.Size < 0 {
			return nil, fmt.Errorf("blob %s has a negative size", short(blob.Digest))
		}
	}
	return m, nil
}

func parseConfig(raw []byte, m *manifest) (*v1.ConfigFile, error) {
	config, err := decodeJSON[v1.ConfigFile]("config", raw)
	if err != nil {
		return nil, err
	}
	if n := len(config.RootFS.DiffIDs); n != len(m.Layers) {
		return nil, fmt.Errorf("the config lists %d layers but the manifest %d; the image is corrupt", n, len(m.Layers))
	}
	for _, d := range config.RootFS.DiffIDs {
		if err := checkDigest(d); err != nil {
			return nil, err
		}
	}
	return config, nil
}

// maxIndexDepth allows an index within an archive's index, and then some.
const maxIndexDepth = 4

// resolve follows indexes down to the image for a platform. It verifies what
// fetch returns.
func resolve(m *manifest, p platform, fetch func(Digest) ([]byte, error)) (*manifest, error) {
	for depth := 0; m.isIndex(); depth++ {
		if depth == maxIndexDepth {
			return nil, fmt.Errorf("indexes are nested more than %d deep", maxIndexDepth)
		}
		entry, err := p.choose(m.Manifests)
		if err != nil {
			return nil, err
		}
		if m, err = fetchManifest(entry.Digest, fetch); err != nil {
			return nil, err
		}
	}
	return m, nil
}

func fetchManifest(d Digest, fetch func(Digest) ([]byte, error)) (*manifest, error) {
	if err := checkDigest(d); err != nil {
		return nil, err
	}
	raw, err := fetch(d)
	if err != nil {
		return nil, err
	}
	if err := verify(digestOf(raw), d); err != nil {
		return nil, fmt.Errorf("manifest: %w", err)
	}
	return parseManifest(raw)
}
