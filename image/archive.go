package image

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"os"
	"path"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/compress"
)

const (
	maxMembers    = 50_000
	maxMemberName = 512
	maxLinkHops   = 8
	// maxDocuments bounds an archive's manifests together, as all are in memory.
	maxDocuments = 2 * maxJSONSize
)

// An archive is a tar stream whose members have been staged, since the ones
// that explain the rest may come last. Their names never reach the file system.
type archive struct {
	*staged
	members map[string]v1.Descriptor
	links   map[string]string
	parsed  int // Bytes of documents read.
}

func (a *archive) spool(input *meter, lim limits) error {
	plain, err := compress.NewReader(input)
	if err != nil {
		return err
	}
	defer func() { _ = plain.Close() }()

	allowed := func() int64 { return max(input.read, lim.unpackedFor(input.read)) }
	stream := &cappedReader{r: plain, allowed: allowed}
	tr := tar.NewReader(stream)
	// Capped again, as the holes of a sparse member are not in the stream.
	content := &cappedReader{r: tr, allowed: allowed}
	for n := 0; ; n++ {
		hdr, err := tr.Next()
		switch {
		case errors.Is(err, io.EOF):
			// Read to the end, or the writer of a pipe is killed for its padding.
			_, err = io.Copy(io.Discard, stream)
			return err
		case err != nil:
			return fmt.Errorf("not a complete tar archive: %w", err)
		case n == maxMembers:
			return fmt.Errorf("the archive has more than %d members; is it an image archive?", maxMembers)
		}
		if err := a.addMember(hdr, content, lim); err != nil {
			return fmt.Errorf("member %.200q: %w", hdr.Name, err)
		}
	}
}

func (a *archive) addMember(hdr *tar.Header, content io.Reader, lim limits) (err error) {
	if max(len(hdr.Name), len(hdr.Linkname)) > maxMemberName {
		return fmt.Errorf("its name is longer than %d bytes", maxMemberName)
	}
	name := path.Join("/", hdr.Name)
	switch hdr.Typeflag {
	case tar.TypeSymlink: // How older writers store a layer that occurs twice.
		a.links[name] = path.Join(path.Dir(name), hdr.Linkname)
	case tar.TypeLink:
		a.links[name] = path.Join("/", hdr.Linkname)
	case tar.TypeReg, tar.TypeGNUSparse:
		if err := lim.checkBlob(hdr.Size); err != nil {
			return err
		}
		a.members[name], err = a.add("", func(w io.Writer) error {
			_, err := io.Copy(w, content)
			return err
		})
	}
	return err
}

func (a *archive) member(name string) (v1.Descriptor, error) {
	target := path.Join("/", name)
	for range maxLinkHops {
		if blob, ok := a.members[target]; ok {
			return blob, nil
		}
		target = a.links[target]
	}
	return v1.Descriptor{}, fmt.Errorf("the archive has no %.200q", name)
}

// head returns at most the first n bytes of a staged blob.
func (a *archive) head(d Digest, n int64) ([]byte, error) {
	staged, ok := a.paths[d]
	if !ok {
		return nil, fmt.Errorf("blob %s is missing or corrupt", d)
	}
	f, err := os.Open(staged)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()

	return io.ReadAll(io.LimitReader(f, n))
}

// document returns a blob for decodeJSON, which refuses one that was cut here.
func (a *archive) document(d Digest) ([]byte, error) {
	raw, err := a.head(d, maxJSONSize+1)
	a.parsed += len(raw)
	if a.parsed > maxDocuments {
		return nil, errors.New("the archive lists too many images; split it")
	}
	return raw, err
}
