package image

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"

	"yoq/internal/compress"
	"yoq/internal/inroot/tartree"
)

// A layerJob gets one layer of an install ready to publish.
type layerJob struct {
	blob  v1.Descriptor
	keys  layerKeys
	below []*layerJob
	twin  *layerJob // An earlier job for the same blob, which fetches it for both.

	done     chan struct{} // Closed on success, when the rest is set.
	result   *unpacked
	fresh    bool   // Whether result is in scratch space.
	blobPath string // Empty if the store has the blob.
}

func (in *install) fetchLayers(ctx context.Context, diffIDs []Digest) error {
	first := map[Digest]*layerJob{}
	var pins []Digest
	for i, keys := range keysOf(diffIDs) {
		blob := in.manifest.Layers[i]
		job := &layerJob{blob: blob, keys: keys, below: in.layers, twin: first[blob.Digest], done: make(chan struct{})}
		first[blob.Digest] = cmp.Or(job.twin, job)
		in.layers = append(in.layers, job)
		pins = append(pins, keys.alone, keys.stacked)
	}
	if err := in.lease.pin(pins...); err != nil {
		return err
	}

	// Bottom first: a job that waits for those beneath it then waits only for
	// ones that have started.
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallelism)
	for _, job := range in.layers {
		g.Go(func() error {
			if err := in.fetchLayer(ctx, job); err != nil {
				return fmt.Errorf("layer %s: %w", short(job.blob.Digest), err)
			}
			close(job.done)
			return nil
		})
	}
	return g.Wait()
}

func await(ctx context.Context, jobs ...*layerJob) error {
	for _, job := range jobs {
		select {
		case <-job.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (in *install) fetchLayer(ctx context.Context, job *layerJob) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if job.twin != nil {
		return in.repeatLayer(ctx, job)
	}
	job.result = in.store.findLayer(job.keys)
	if job.result != nil && job.result.Blob == job.blob.Digest.Hex && in.store.has(blobArea, job.blob.Digest.Hex) {
		in.opts.report(job.blob, Exists, job.blob.Size)
		return nil
	}
	r, path, err := in.openBlob(ctx, job.blob)
	if err != nil {
		return err
	}
	defer func() { _ = r.Close() }()

	job.blobPath = path
	if in.unpacked != nil {
		if job.result != nil {
			return nil
		}
		return in.adopt(job, *in.unpacked)
	}
	err = in.readLayer(ctx, job, r, func(done int64) {
		in.opts.report(job.blob, Transferring, done)
		if 2*done >= job.blob.Size {
			in.reached("download")
		}
	})
	if err != nil {
		return err
	}
	in.reached("unpack")
	in.opts.report(job.blob, Complete, job.blob.Size)
	return nil
}

// repeatLayer serves a blob that an image lists more than once.
func (in *install) repeatLayer(ctx context.Context, job *layerJob) error {
	if err := await(ctx, job.twin); err != nil {
		return err
	}
	if err := verify(job.twin.keys.alone, job.keys.alone); err != nil {
		return err
	}
	if job.result = job.twin.result; job.result.key == job.keys.alone {
		return nil
	}
	if job.result = in.store.findLayer(job.keys); job.result != nil {
		return nil
	}
	f, err := os.Open(cmp.Or(job.twin.blobPath, in.store.path(blobArea, job.blob.Digest.Hex)))
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()

	return in.readLayer(ctx, job, f, nil)
}

// readLayer checks both of a layer's digests, and unpacks it unless the store
// has it, in one pass.
func (in *install) readLayer(ctx context.Context, job *layerJob, r io.Reader, progress func(int64)) error {
	blob := newBlobReader(r, job.blob, progress)
	err := in.decode(ctx, job, blob)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if errors.Is(err, tartree.ErrTooLarge) || diskFull(err) {
		return err
	}
	// If the blob is not the one asked for, that is the error to report.
	_, blobErr := io.Copy(io.Discard, blob)
	return cmp.Or(blobErr, err)
}

func (in *install) decode(ctx context.Context, job *layerJob, blob io.Reader) error {
	plain, err := compress.NewReader(blob)
	if err != nil {
		return err
	}
	defer func() { _ = plain.Close() }()

	limit := in.limits.unpackedFor(job.blob.Size)
	ahead := compress.ReadAhead(&cappedReader{r: plain, allowed: func() int64 { return limit }})
	defer func() { _ = ahead.Close() }()

	diff := newDigester()
	stream := io.TeeReader(ahead, diff)
	if job.result == nil {
		err = in.unpack(ctx, job, stream, limit)
	}
	if err == nil {
		_, err = io.Copy(io.Discard, stream) // The diff ID covers the padding too.
	}
	if errors.Is(err, tartree.ErrTooLarge) {
		return bombError(limit)
	}
	if err != nil {
		return err
	}
	if err := verify(diff.digest(), job.keys.alone); err != nil {
		return fmt.Errorf("uncompressed %w", err)
	}
	return nil
}

func (in *install) unpack(ctx context.Context, job *layerJob, stream io.Reader, limit int64) error {
	t, err := in.scratch.unpack(ctx, stream, tartree.LayerOptions{
		Limit: limit,
		Lower: func() (trees []string, err error) {
			if err := await(ctx, job.below...); err != nil {
				return nil, err
			}
			for _, lower := range job.below {
				trees = append(trees, treeOf(lower.result.dir))
			}
			return trees, nil
		},
	})
	if err != nil {
		return err
	}
	return in.adopt(job, t)
}

// A scratchLayer is unpacked, and has no name yet.
type scratchLayer struct {
	dir  string
	info tartree.LayerInfo
}

func (s *scratch) unpack(ctx context.Context, stream io.Reader, options tartree.LayerOptions) (t scratchLayer, err error) {
	t.dir = s.newPath()
	if err = os.Mkdir(t.dir, 0o700); err == nil {
		t.info, err = tartree.UnpackLayer(ctx, stream, treeOf(t.dir), options)
	}
	return t, err
}

func (in *install) adopt(job *layerJob, t scratchLayer) error {
	dir, info := t.dir, t.info
	in.unmapped.Add(int64(info.Unmapped))
	job.fresh = true
	job.result = &unpacked{key: job.keys.alone, dir: dir, layerInfo: layerInfo{Blob: job.blob.Digest.Hex, Size: info.Size, Opaque: info.Opaque}}
	if info.Dependent {
		job.result.key = job.keys.stacked
	}
	raw, err := json.Marshal(job.result.layerInfo)
	if err != nil {
		return err
	}
	return os.WriteFile(infoOf(dir), raw, 0o600)
}
