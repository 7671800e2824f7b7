package view

import (
	"cmp"
	"time"

	"yoq/internal/engine"
)

const none = "<none>"

// Image is an entry of `images --json`.
type Image struct {
	Repository     string `json:"repository"`
	Tag            string `json:"tag"`
	ID             string `json:"id"`
	ManifestDigest string `json:"manifest_digest"`
	ConfigDigest   string `json:"config_digest"`
	SizeBytes      int64  `json:"size_bytes"`
	CreatedAt      int64  `json:"created_at"`
}

// NewImage returns n's JSON form. A name that it lacks is empty.
func NewImage(n engine.NamedImage) Image {
	v := Image{
		ID: n.ConfigDigest.Hex[:12], ManifestDigest: n.Digest.String(), ConfigDigest: n.ConfigDigest.String(),
		SizeBytes: n.Size, CreatedAt: n.Stored.Unix(),
	}
	if n.Ref != nil {
		v.Repository, v.Tag = n.Ref.Repository(), n.Ref.Tag()
	}
	return v
}

// ImageDetail is `inspect --json` of an image.
type ImageDetail struct {
	Image
	Architecture string      `json:"architecture"`
	OS           string      `json:"os"`
	Created      *int64      `json:"created"`
	LayerCount   int         `json:"layer_count"`
	Config       imageConfig `json:"config"`
}

type imageConfig struct {
	WorkingDir string            `json:"working_dir"`
	User       string            `json:"user"`
	StopSignal string            `json:"stop_signal"`
	Entrypoint []string          `json:"entrypoint"`
	Command    []string          `json:"command"`
	Env        []string          `json:"env"`
	Labels     map[string]string `json:"labels"`
}

// NewImageDetail returns n's long JSON form.
func NewImageDetail(n engine.NamedImage) ImageDetail {
	c := n.Config.Config
	return ImageDetail{
		Image: NewImage(n), Architecture: n.Config.Architecture, OS: n.Config.OS,
		Created: unixOrNil(n.Config.Created.Time), LayerCount: len(n.Config.RootFS.DiffIDs),
		Config: imageConfig{c.WorkingDir, c.User, c.StopSignal, orEmpty(c.Entrypoint), orEmpty(c.Cmd), orEmpty(c.Env), c.Labels},
	}
}

// ImageRow is what a template given to `images --format` sees.
type ImageRow struct{ ID, Repository, Tag, Digest, CreatedSince, CreatedAt, Size string }

// ImageTable is the default format of `images`.
const ImageTable = `table {{.Repository}}\t{{.Tag}}\t{{.ID}}\t{{.CreatedSince}}\t{{.Size}}`

// ImageTableWithDigests is the format of `images --digests`.
const ImageTableWithDigests = `table {{.Repository}}\t{{.Tag}}\t{{.Digest}}\t{{.ID}}\t{{.CreatedSince}}\t{{.Size}}`

// ImageHeader heads a table of images.
var ImageHeader = ImageRow{"IMAGE ID", "REPOSITORY", "TAG", "DIGEST", "CREATED", "CREATED AT", "SIZE"}

// NewImageRow returns n's row, with the id cut short unless whole.
func NewImageRow(n engine.NamedImage, whole bool) ImageRow {
	v, built := NewImage(n), builtAt(n)
	if whole {
		v.ID = v.ConfigDigest
	}
	return ImageRow{v.ID, cmp.Or(v.Repository, none), cmp.Or(v.Tag, none), v.ManifestDigest, Since(built) + " ago", timestamp(built), Size(n.Size)}
}

func builtAt(n engine.NamedImage) time.Time {
	if n.Config.Created.IsZero() {
		return n.Stored
	}
	return n.Config.Created.Time
}
