package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/wait"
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

// shipped reads an image from the servers' blobs.
func (s *Server) shipped(ctx context.Context, digest image.Digest) (image.Outline, error) {
	if digest.Hex == "" {
		return image.Outline{}, fs.ErrNotExist
	}
	open := func(ctx context.Context, blob image.Digest) (io.ReadCloser, error) { return s.Blob(ctx, blob) }
	return image.Blobs(open).Outline(ctx, digest)
}

func (s *Server) others() (clients []*wire.Client) {
	for _, m := range s.node.Members() {
		if m.ID != s.Self.ID && m.API != "" {
			clients = append(clients, s.servers.With(s.APIToken, m.API))
		}
	}
	return clients
}

// Blob opens a blob, which it first fetches from another server if need be.
func (s *Server) Blob(ctx context.Context, blob image.Digest) (*os.File, error) {
	f, missing := s.Depot.Open(blob)
	if !errors.Is(missing, fs.ErrNotExist) {
		return f, missing
	}
	for _, other := range s.others() {
		content, err := other.Open(ctx, http.MethodGet, wire.BlobPath(blob)+"?local=true", nil)
		if err == nil && errors.Join(s.Depot.Put(blob, content), content.Close()) == nil {
			return s.Depot.Open(blob)
		}
	}
	return nil, fmt.Errorf("no server that is up has blob %.12s: %w", blob.Hex, fs.ErrNotExist)
}

// spread returns once a majority of the servers has the blobs. The rest go on getting them.
func (s *Server) spread(ctx context.Context, blobs []image.Digest) error {
	for _, blob := range blobs {
		f, err := s.Blob(ctx, blob)
		if err != nil {
			return fmt.Errorf("%v; run `yoq up --server` again", err) //nolint:errorlint // The image is not gone.
		}
		_ = f.Close()
	}
	others := s.others()
	results := make(chan error, len(others))
	for _, other := range others {
		go func() {
			results <- s.offer(context.WithoutCancel(ctx), other, blobs)
		}()
	}
	var errs error
	for lacking, asked := len(s.node.Members())/2, len(others); lacking > 0; asked-- {
		if asked == 0 {
			return fmt.Errorf("no majority of the servers has taken the image: %w", errs)
		} else if err := <-results; err == nil {
			lacking--
		} else {
			errs = errors.Join(errs, err)
		}
	}
	return nil
}

func (s *Server) offer(ctx context.Context, to *wire.Client, blobs []image.Digest) error {
	for _, blob := range blobs {
		f, err := s.Depot.Open(blob)
		if err == nil {
			_, err = to.Offer(ctx, blob, f)
			_ = f.Close()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// keepBlobs fetches those that this server has missed, and removes those that no image has.
func (s *Server) keepBlobs(ctx context.Context) {
	for pause := 5 * time.Second; wait.For(ctx, pause) == nil; pause = time.Minute {
		records, err := consensus.Decode[imageRecord](s.node.Map, imageTable)
		keep := map[string]bool{}
		for _, record := range records {
			for _, blob := range record.Blobs {
				keep[blob.Hex] = true
				if f, err := s.Blob(ctx, blob); err == nil { // or the next round tries again
					_ = f.Close()
				}
			}
		}
		if err == nil && s.node.Status().Leader != 0 && pause == time.Minute { // Otherwise our map may be far behind.
			err = s.Depot.Sweep(keep, time.Now().Add(-6*time.Hour))
		}
		if err != nil {
			s.Log.Error("keep the images' blobs", "error", err)
		}
	}
}
