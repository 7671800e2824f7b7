package main

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/gzip"
)

// mergedDirs are symlinks into /usr in the debian image. Packages may still
// ship them as directories, which in a higher layer would hide the symlink.
var mergedDirs = []string{"bin", "lib", "lib64", "sbin"}

// unread matches more than half of the images' bytes, which each test that pulls one would unpack.
// A package's copyright file stays, so that no two layers are the same.
var unread = regexp.MustCompile(`^usr/(share/(doc/[^/]+/.|info|lintian|locale|man|perl)|lib/[^/]+/(gconv|perl|libperl)|bin/perl)`)

// A layer is a tar archive in which the first entry for a path is the only one.
type layer struct {
	archive *tar.Writer
	written map[string]bool
}

// writeLayer keeps what fill adds in a compressed file in dir.
func writeLayer(dir string, fill func(*layer) error) (v1.Layer, error) {
	file, err := os.CreateTemp(dir, "layer")
	if err != nil {
		return nil, err
	}
	compressor := gzip.NewWriter(file)
	l := &layer{tar.NewWriter(compressor), map[string]bool{".": true}}
	if err := errors.Join(fill(l), l.archive.Close(), compressor.Close(), file.Close()); err != nil {
		return nil, err
	}
	return tarball.LayerFromFile(file.Name(), tarball.WithMediaType(types.OCILayer))
}

// add writes an entry, after any of its parents that are missing.
func (l *layer) add(header tar.Header, content []byte) error {
	if l.written[header.Name] {
		return nil
	}
	if err := l.add(tar.Header{Typeflag: tar.TypeDir, Name: path.Dir(header.Name), Mode: 0o755}, nil); err != nil {
		return err
	}
	l.written[header.Name] = true
	header.Size = int64(len(content))
	if err := l.archive.WriteHeader(&header); err != nil {
		return err
	}
	_, err := l.archive.Write(content)
	return err
}

func (l *layer) addPackage(d deb) error {
	return d.walk(func(header tar.Header, content []byte) error {
		header.Name = underUsr(header.Name)
		if !*whole && unread.MatchString(header.Name) && path.Base(header.Name) != "copyright" {
			return nil
		}
		if header.Typeflag == tar.TypeLink {
			header.Linkname = underUsr(header.Linkname)
		}
		if header.Typeflag == tar.TypeSymlink && path.IsAbs(header.Linkname) && underUsr(header.Linkname) == header.Name {
			return nil // It joined two names that are now one.
		}
		return l.add(header, content)
	})
}

func (d deb) walk(visit func(tar.Header, []byte) error) error {
	files, err := d.files()
	if err != nil {
		return err
	}
	for archive := tar.NewReader(bytes.NewReader(files)); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		content, err := io.ReadAll(archive)
		if err != nil {
			return err
		}
		if err := visit(*header, content); err != nil {
			return err
		}
	}
}

// underUsr returns a path relative to the root, with mergedDirs resolved.
func underUsr(name string) string {
	name = path.Join(".", name)
	if top, _, _ := strings.Cut(name, "/"); slices.Contains(mergedDirs, top) {
		return "usr/" + name
	}
	return name
}
