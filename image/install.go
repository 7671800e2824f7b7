package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync/atomic"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sys/unix"

	"yoq/internal/crash"
)

// A source has the blobs of an image that is on its way into the store.
type source interface {
	// open returns a blob's content, unverified. Once all is read, the file at
	// path holds it, and may be moved into the store.
	open(ctx context.Context, blob v1.Descriptor) (r io.ReadCloser, path string, err error)
	// abandon is told why an install failed, while it still holds its claims.
	abandon(cause error)
}

// An install brings one image into the store, for pull, load and commit alike.
type install struct {
	operation string // Names the crash points.
	lease     *Lease
	store     *Store
	source    source
	scratch   *scratch
	limits    limits
	opts      Options
	// unpacked is set if the image has one layer, which we have just made.
	unpacked *scratchLayer

	manifest   *manifest
	configPath string // Empty if the store has it.
	layers     []*layerJob
	unmapped   atomic.Int64 // Files whose owner has no id here.
}

func (l *Lease) newInstall(operation string, src source, t *scratch, lim limits, opts Options) *install {
	return &install{operation: operation, lease: l, store: l.store, source: src, scratch: t, limits: lim, opts: opts}
}

func (in *install) reached(step string) { crash.Point(in.operation + "." + step) }

func (in *install) run(ctx context.Context, m *manifest) (*Image, error) {
	in.manifest = m
	content := []Digest{m.digest}
	for _, blob := range m.blobs() {
		content = append(content, blob.Digest)
	}
	if err := in.lease.pin(content...); err != nil {
		return nil, err
	}
	missing := slices.DeleteFunc(content, func(d Digest) bool { return in.store.has(blobArea, d.Hex) })
	for _, layer := range m.Layers {
		if err := in.limits.checkBlob(layer.Size); err != nil && slices.Contains(missing, layer.Digest) {
			return nil, fmt.Errorf("layer %s: %w", short(layer.Digest), err)
		}
	}
	for _, layer := range m.Layers {
		in.opts.report(layer, Waiting, 0)
	}
	claims, err := in.store.claim(ctx, append(missing, m.digest))
	if err != nil {
		return nil, err
	}
	defer func() { _ = claims.Close() }()

	if err := in.write(ctx); err != nil {
		in.source.abandon(err)
		return nil, err
	}
	if n := in.unmapped.Load(); n > 0 {
		in.opts.warnf("root now owns %d of the image's files, whose owners are beyond your subordinate ids; "+
			"to keep them, widen your range in /etc/subuid and /etc/subgid, then remove the image and fetch it again", n)
	}
	return in.store.Image(m.digest)
}

func (in *install) write(ctx context.Context) error {
	flusher, err := in.store.startFlusher()
	if err != nil {
		return err
	}
	defer flusher.stop()

	in.reached("claim")
	config, err := in.fetchConfig(ctx)
	if err != nil {
		return err
	}
	in.reached("config")
	if err := in.fetchLayers(ctx, config.RootFS.DiffIDs); err != nil {
		return err
	}
	return in.publish(flusher)
}

// openBlob reads a blob from the store if it is there, with an empty path.
func (in *install) openBlob(ctx context.Context, blob v1.Descriptor) (r io.ReadCloser, path string, err error) {
	f, err := os.Open(in.store.path(blobArea, blob.Digest.Hex))
	if errors.Is(err, fs.ErrNotExist) {
		return in.source.open(ctx, blob)
	}
	return f, "", err
}

func (in *install) fetchConfig(ctx context.Context) (*v1.ConfigFile, error) {
	r, path, err := in.openBlob(ctx, in.manifest.Config)
	if err != nil {
		return nil, fmt.Errorf("config: %w", err)
	}
	defer func() { _ = r.Close() }()

	raw, err := io.ReadAll(newBlobReader(r, in.manifest.Config, nil))
	if err != nil {
		return nil, fmt.Errorf("config: %w", err)
	}
	in.configPath = path
	config, err := parseConfig(raw, in.manifest)
	if err != nil {
		return nil, err
	}
	return config, checkPlatform(config, in.opts)
}

// A move takes something from scratch or partial space into the store.
type move struct {
	from string
	to   item
}

// publish makes all new content durable, and only then gives it its name.
func (in *install) publish(flusher *flusher) error {
	moves, err := in.stage()
	if err != nil || len(moves) == 0 {
		return err
	}
	in.reached("sync")
	if err := flusher.finish(); err != nil {
		return err
	}
	for _, m := range moves {
		in.reached(publishSteps[m.to.area])
		err := unix.Rename(m.from, in.store.path(m.to.area, m.to.name))
		// Another blob with the same content may have brought a layer first.
		if err != nil && err != unix.ENOTEMPTY && err != unix.EEXIST {
			return fmt.Errorf("move %s into the store: %w", m.from, err)
		}
	}
	in.reached("done")
	return in.store.syncAreas(blobArea, layerArea, imageArea)
}

var publishSteps = map[area]string{blobArea: "blobs", layerArea: "layers", imageArea: "record"}

// stage writes the manifest and record, and returns the moves to make, in order.
func (in *install) stage() ([]move, error) {
	m := in.manifest
	var blobs, layers []move
	r := record{config: m.Config.Digest.Hex, size: m.Config.Size}
	for i, job := range in.layers {
		r.blobs = append(r.blobs, job.blob.Digest.Hex)
		r.layers = append(r.layers, job.result.key.Hex)
		r.size += job.blob.Size
		if job.result.Opaque {
			r.hidden = i
		}
		if job.blobPath != "" && job.twin == nil {
			blobs = append(blobs, move{job.blobPath, item{blobArea, job.blob.Digest.Hex}})
		}
		if job.fresh {
			layers = append(layers, move{job.result.dir, item{layerArea, job.result.key.Hex}})
		}
	}
	if in.configPath != "" {
		blobs = append(blobs, move{in.configPath, item{blobArea, r.config}})
	}
	if !in.store.has(blobArea, m.digest.Hex) {
		path, err := in.scratch.writeFile(m.raw)
		if err != nil {
			return nil, err
		}
		blobs = append(blobs, move{path, item{blobArea, m.digest.Hex}})
	}
	moves := append(blobs, layers...)
	if old, err := in.store.readRecord(m.digest.Hex); err == nil && slices.Equal(old.layers, r.layers) {
		return moves, nil
	}
	path, err := in.scratch.writeFile(r.encode())
	return append(moves, move{path, item{imageArea, m.digest.Hex}}), err
}
