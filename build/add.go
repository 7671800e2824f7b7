package build

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/ulikunitz/xz"
	"golang.org/x/sys/unix"

	"yoq/internal/compress"
	"yoq/internal/inroot/tartree"
	"yoq/internal/tree"
)

// addFrom is an ADD with --from, which the TOML format has and a Dockerfile does not.
type addFrom struct {
	*instructions.AddCommand
	from string
}

func (s *stage) add(ctx context.Context, st *step, command *instructions.AddCommand, from string) error {
	flags := copyFlags{from, command.Chown, command.Chmod, command.Link, command.ExcludePatterns}
	c, err := s.newCopying(ctx, command.SourcesAndDest, flags)
	if err != nil {
		return err
	}
	if command.Checksum != "" && (len(command.SourcePaths) != 1 || !isRemote(command.SourcePaths[0])) {
		return errors.New("--checksum is for a single URL; drop it, or split the instruction")
	}
	files := c.how.From
	for _, source := range command.SourcePaths {
		unpack := !isRemote(source)
		if command.Unpack != nil {
			unpack = *command.Unpack
		}
		addNode := func(name string, n *tree.Node) error {
			if unpack && n.Is(unix.S_IFREG) && !c.how.Exclude.Match(path.Base(name)) {
				if isArchive, err := s.unpack(ctx, c, n); isArchive {
					return wrapPath(name, err)
				}
			}
			return c.copyNode(name, n)
		}
		if !isRemote(source) {
			c.how.From = files
			err = c.each(source, addNode)
		} else {
			err = s.addRemote(ctx, c, source, command, addNode)
		}
		if err != nil {
			return err
		}
	}
	return s.commit(ctx, st, c.Set)
}

func wrapPath(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", strings.TrimPrefix(name, "/"), err)
}

// readArchive passes read a file's content, decompressed.
func readArchive(n *tree.Node, read func(io.Reader) error) error {
	f, err := n.Open()
	if err != nil {
		return err
	}
	defer f.Close()
	buffered := bufio.NewReader(f)
	if head, _ := buffered.Peek(compress.MagicSize); compress.Detect(head) == compress.Xz {
		r, err := xz.NewReader(buffered)
		if err != nil {
			return err
		}
		return read(r)
	}
	r, err := compress.NewReader(buffered)
	if err != nil {
		return err
	}
	defer r.Close()
	return read(r)
}

// unpack adds what a file holds, if its content shows it to be a tar archive.
func (s *stage) unpack(ctx context.Context, c *copying, n *tree.Node) (isArchive bool, _ error) {
	if readArchive(n, func(r io.Reader) error {
		_, err := tar.NewReader(r).Next()
		return err
	}) != nil {
		return false, nil
	}
	dir, err := s.scratch.newDir()
	if err != nil {
		return true, err
	}
	how := c.how
	how.From, how.Listed = tree.Layers(dir), map[string]bool{}
	err = readArchive(n, func(r io.Reader) error {
		return tartree.Pipe(func(w io.Writer) error { return noteDirs(io.TeeReader(r, w), how.Listed) },
			func(r io.Reader) error { return extract(ctx, r, dir) })
	})
	if err != nil {
		return true, err
	}
	return true, c.CopyDir(how, how.From.Root(), c.to)
}

func noteDirs(r io.Reader, listed map[string]bool) error {
	for archive := tar.NewReader(r); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if header.Typeflag == tar.TypeDir {
			listed[path.Join("/", header.Name)[1:]] = true
		}
	}
}

func extract(ctx context.Context, r io.Reader, dir string) error {
	root, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return tartree.Extract(ctx, r, root, "/", tartree.ExtractOptions{KeepOwners: true})
}
