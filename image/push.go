package image

import (
	"context"
	"fmt"
	"io"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"yoq/image/internal/registry"
)

// Push uploads the stored image d as ref, byte for byte. It sends no blob that
// the repository has, or can mount from one that the blob was last seen in.
func (l *Lease) Push(ctx context.Context, d Digest, ref Reference, opts Options) error {
	if err := l.push(ctx, d, ref, opts); err != nil {
		return fmt.Errorf("push %s: %w", ref.Familiar(), err)
	}
	return nil
}

func (l *Lease) push(ctx context.Context, d Digest, ref Reference, opts Options) error {
	if ref.digest != "" && ref.digest != d.String() {
		return fmt.Errorf("the image's digest is %s; push it under a tag", d)
	}
	m, err := l.manifest(d)
	if err != nil {
		return err
	}
	origin, err := registry.Origin(ref.host)
	if err != nil {
		return err
	}
	client, err := registry.Connect(ctx, origin, ref.path, registry.Push)
	if err != nil {
		return err
	}
	defer client.Close()

	for _, layer := range m.Layers {
		opts.report(layer, Waiting, 0)
	}
	g, groupCtx := errgroup.WithContext(ctx)
	g.SetLimit(parallelism)
	for _, blob := range m.blobs() {
		opts := opts
		if blob.Digest == m.Config.Digest {
			opts.Progress = nil
		}
		g.Go(func() error { return l.store.pushBlob(groupCtx, client, blob, ref.host, opts) })
	}
	if err := g.Wait(); err != nil {
		return err
	}
	if err := client.PutManifest(ctx, ref.identifier(), m.descriptor().MediaType, m.raw); err != nil {
		return err
	}
	l.store.noteOrigin(m, ref)
	return nil
}

func (s *Store) pushBlob(ctx context.Context, client *registry.Client, blob v1.Descriptor, host string, opts Options) error {
	f, err := os.Open(s.path(blobArea, blob.Digest.Hex))
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()

	sent, err := client.PutBlob(ctx, blob, s.origin(blob.Digest, host), func() io.Reader {
		return newBlobReader(io.NewSectionReader(f, 0, blob.Size), blob, func(done int64) { opts.report(blob, Transferring, done) })
	})
	switch {
	case err != nil:
		return err
	case sent:
		opts.report(blob, Complete, blob.Size)
	default:
		opts.report(blob, Exists, blob.Size)
	}
	return nil
}

// originXattr, followed by a registry, is an attribute of a blob that names a
// repository there which had it. It is only a hint, and goes when the blob does.
const originXattr = "user.yoq.origin."

func (s *Store) noteOrigin(m *manifest, ref Reference) {
	for _, blob := range m.blobs() {
		_ = unix.Setxattr(s.path(blobArea, blob.Digest.Hex), originXattr+ref.host, []byte(ref.path), 0)
	}
}

func (s *Store) origin(blob Digest, host string) string {
	buf := make([]byte, maxNameLength)
	n, err := unix.Getxattr(s.path(blobArea, blob.Hex), originXattr+host, buf)
	if err != nil {
		return ""
	}
	return string(buf[:n])
}
