package image

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/inroot/tartree"
)

// Commit makes a new image of base, or of nothing if base is nil, with one more
// layer: upperDir, an overlayfs upper directory or a plain tree, less the
// absolute paths in exclude. If upperDir is empty, only the config changes.
//
// If edit is not nil it may change the config, except for its list of layers.
// By then the config has the current time, and a last history entry to fill in.
func (l *Lease) Commit(ctx context.Context, base *Digest, upperDir string, edit func(*v1.ConfigFile), exclude ...string) (*Image, error) {
	img, err := l.commit(ctx, base, upperDir, edit, exclude)
	if err != nil {
		return nil, fmt.Errorf("commit: %w", explainDiskError(err))
	}
	return img, nil
}

func (l *Lease) commit(ctx context.Context, base *Digest, upperDir string, edit func(*v1.ConfigFile), exclude []string) (*Image, error) {
	d, err := l.newDraft(base)
	if err != nil {
		return nil, err
	}
	src, err := l.store.newStaged()
	if err != nil {
		return nil, err
	}
	defer func() { _ = src.Close() }()

	if upperDir != "" {
		if err := d.addLayer(src, func(w io.Writer) error { return tartree.PackLayer(ctx, w, upperDir, exclude) }); err != nil {
			return nil, err
		}
	}
	d.config.Created = v1.Time{Time: time.Now().UTC()}
	d.config.History = append(d.config.History, v1.History{Created: d.config.Created, EmptyLayer: upperDir == ""})
	diffIDs := append([]Digest{}, d.config.RootFS.DiffIDs...)
	if edit != nil {
		edit(d.config)
	}
	d.config.RootFS = v1.RootFS{Type: "layers", DiffIDs: diffIDs}

	return l.installDraft(ctx, src, d, func(w io.Writer) error { return json.NewEncoder(w).Encode(d.config) })
}
