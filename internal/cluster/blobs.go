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

	"yoq/image"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/wait"
)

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

// shipped reads an image from the servers' blobs.
func (s *Server) shipped(ctx context.Context, digest image.Digest) (image.Outline, error) {
	if digest.Hex == "" {
		return image.Outline{}, fs.ErrNotExist
	}
	open := func(ctx context.Context, blob image.Digest) (io.ReadCloser, error) { return s.Blob(ctx, blob) }
	return image.Blobs(open).Outline(ctx, digest)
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
	lacking := len(s.node.Members()) / 2
	for unanswered := len(others); lacking > 0; unanswered-- {
		if unanswered == 0 {
			return fmt.Errorf("no majority of the servers has taken the image: %w", errs)
		}
		if err := <-results; err == nil {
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
