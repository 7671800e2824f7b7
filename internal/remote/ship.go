package remote

import (
	"context"
	"fmt"
	"net/http"
	"os"

	"yoq/image"
	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/manifest"
)

// Ship gives a cluster the app's images that are here, and its own secrets. It returns the snapshot to apply there.
func Ship(ctx context.Context, c *wire.Client, e *engine.Engine, loaded *manifest.App, options app.Options) (manifest.Snapshot, error) {
	apps := app.New(e, console.Board{})
	secrets, err := apps.Gather(ctx, loaded, options)
	if err != nil {
		return manifest.Snapshot{}, err
	}
	snapshot, images := apps.Portable(ctx, loaded.Snapshot, options)
	lease, err := e.Lease()
	if err != nil {
		return snapshot, err
	}
	defer lease.Close()
	for _, img := range images {
		if err := sendImage(ctx, c, lease, img); err != nil {
			return snapshot, fmt.Errorf("send %s: %w", img.Ref.Familiar(), err)
		}
	}
	for name, value := range secrets {
		if err := SetSecret(ctx, c, name, value); err != nil {
			return snapshot, err
		}
	}
	return snapshot, nil
}

func sendImage(ctx context.Context, c *wire.Client, lease *image.Lease, img engine.NamedImage) error {
	outline, err := image.Blobs(lease.OpenBlob).Outline(ctx, img.Digest)
	if err != nil {
		return err
	}
	count := 0
	for _, blob := range outline.Blobs {
		content, err := lease.OpenBlob(ctx, blob)
		if err != nil {
			return err
		}
		sent, err := c.Offer(ctx, blob, content.(*os.File))
		_ = content.Close()
		if err != nil {
			return err
		}
		if sent {
			count++
		}
	}
	if count > 0 {
		console.Board{}.Say(img.Ref.Familiar(), fmt.Sprintf("sent %d of %d blobs", count, len(outline.Blobs)))
	}
	return nil
}

// SetSecret stores a secret on the server.
func SetSecret(ctx context.Context, c *wire.Client, name string, value []byte) error {
	if value == nil {
		value = []byte{} // In JSON, nil would be no value rather than an empty one.
	}
	return wire.Send(ctx, c, http.MethodPost, "/v1/secrets", api.SecretRequest{Name: name, Bytes: value})
}
