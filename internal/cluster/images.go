package cluster

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/cluster/consensus"
	"yoq/internal/engine"
)

// An imageRecord is what a leader needs of an image to make containers of it.
type imageRecord struct {
	Config v1.Config `json:"config"`
	// Blobs are set if the servers have them, and the nodes need no registry.
	Blobs []image.Digest `json:"blobs,omitempty"`

	used time.Time
}

// Pin implements [app.Site]. A name with a digest means the image that the servers were sent, if they were.
func (l *Leader) Pin(ctx context.Context, req engine.Request) (image.Digest, v1.Config, error) {
	if req.Digest != (image.Digest{}) {
		if record := l.useImage(req.Digest); record != nil {
			return req.Digest, record.Config, nil
		}
		return req.Digest, v1.Config{}, fs.ErrNotExist
	}
	ref, err := image.ParseReference(req.Config.Image)
	if err != nil {
		return image.Digest{}, v1.Config{}, err
	}
	digest, _ := v1.NewHash(ref.Digest()) // It may have none.
	record := l.useImage(digest)
	if record != nil && len(record.Blobs) > 0 {
		return digest, record.Config, nil
	}

	outline, err := l.server.shipped(ctx, digest)
	switch {
	case err == nil:
		err = l.server.spread(ctx, outline.Blobs)
	case !errors.Is(err, fs.ErrNotExist):
	case record != nil:
		return digest, record.Config, nil
	case req.Pull == engine.PullNever:
		err = fmt.Errorf("the cluster lacks image %s, and may not pull it; run `yoq up --server` where the image is", req.Config.Image)
	default:
		outline, err = image.Resolve(ctx, ref, req.Transfer)
		outline.Blobs = nil
	}
	if err != nil {
		return digest, v1.Config{}, err
	}
	return outline.Digest, outline.Config.Config, l.storeImage(outline)
}

// useImage returns a record, if there is one, and keeps it from being forgotten before a release has it.
func (l *Leader) useImage(digest image.Digest) *imageRecord {
	l.mu.Lock()
	defer l.mu.Unlock()
	record := l.images[digest.String()]
	if record != nil {
		record.used = time.Now()
	}
	return record
}

// storeImage counts as use too.
func (l *Leader) storeImage(outline image.Outline) error {
	return l.locked(func() error {
		key := outline.Digest.String()
		if old := l.images[key]; old == nil || len(old.Blobs) < len(outline.Blobs) {
			l.images[key] = &imageRecord{Config: outline.Config.Config, Blobs: outline.Blobs}
			l.submit(consensus.Put(imageTable+"/"+key, l.images[key]))
		}
		l.images[key].used = time.Now()
		return nil
	})
}
