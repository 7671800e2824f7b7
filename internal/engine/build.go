package engine

import (
	"context"
	"errors"
	"io"
	"os"

	"yoq/build"
	"yoq/image"
	"yoq/internal/atomicfile"
	"yoq/internal/inroot/tartree"
	"yoq/internal/tracer"
)

// BuildRequest asks for an image, and says where it is to go.
type BuildRequest struct {
	build.Request
	Tags []string
	// Pull asks the registry for base images even if they are here.
	Pull bool
	// Push sends the image under each of its tags.
	Push bool
	// Keep stores an image that has an output and no tag.
	Keep bool
	// Transfer is told how the push goes.
	Transfer image.Options
	Outputs  []Output
}

// Output is a place outside the store that a build writes to.
type Output struct {
	Type OutputType
	Path string // "-" is stdout
}

// OutputType says what is written.
type OutputType string

// The files as a directory or a tar archive, or the image as an archive.
const (
	LocalOutput  OutputType = "local"
	TarOutput    OutputType = "tar"
	OCIOutput    OutputType = "oci"
	DockerOutput OutputType = "docker"
)

// Build builds an image. With no tag it is kept untagged, unless it has an output.
func (e *Engine) Build(ctx context.Context, req BuildRequest) (*image.Image, error) {
	var names []*image.Reference
	for _, tag := range req.Tags {
		name, err := parseTag(tag)
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	if req.Push && len(names) == 0 {
		return nil, errors.New("--push needs to know where; name the image with -t REGISTRY/NAME")
	}
	lease, err := e.store.Lease()
	if err != nil {
		return nil, err
	}
	defer lease.Close()
	for _, output := range req.Outputs {
		switch output.Type {
		case LocalOutput:
			req.Files = append(req.Files, func(files io.Reader) error { return extractTo(ctx, files, output.Path) })
		case TarOutput:
			req.Files = append(req.Files, func(files io.Reader) error {
				return atomicfile.Output(ctx, output.Path, func(w io.Writer) error {
					_, err := io.Copy(w, files)
					return err
				})
			})
		}
	}
	backend := buildBackend{e, lease, req.Pull, new(tracer.Tracer)}
	defer backend.tracer.Close()
	img, err := build.Build(ctx, backend, lease, e.builds, req.Request)
	if img == nil {
		return nil, err
	}
	return img, errors.Join(e.deliver(ctx, lease, img, names, req), err)
}

func (e *Engine) deliver(ctx context.Context, lease *image.Lease, img *image.Image, names []*image.Reference, req BuildRequest) error {
	kept := req.Keep || len(names) > 0 || len(req.Outputs) == 0
	if len(names) == 0 {
		names = []*image.Reference{nil}
	}
	var named []image.Named
	for _, name := range names {
		named = append(named, image.Named{Ref: name, Digest: img.Digest})
		if kept {
			if err := e.nameImage(ctx, name, img.Digest); err != nil {
				return err
			}
		}
	}
	formats := map[OutputType]image.ArchiveFormat{OCIOutput: image.OCIArchive, DockerOutput: image.DockerArchive}
	for _, output := range req.Outputs {
		if format, ok := formats[output.Type]; ok {
			save := func(w io.Writer) error { return lease.Save(ctx, w, named, format) }
			if err := atomicfile.Output(ctx, output.Path, save); err != nil {
				return err
			}
		}
	}
	if !req.Push {
		return nil
	}
	for _, name := range names {
		if err := lease.Push(ctx, img.Digest, *name, req.Transfer); err != nil {
			return err
		}
	}
	return nil
}

// extractTo gives the files to the user, whoever owns them in the image.
func extractTo(ctx context.Context, files io.Reader, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	root, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return tartree.Extract(ctx, files, root, "/", tartree.ExtractOptions{})
}
