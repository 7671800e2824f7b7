package changes

import (
	"archive/tar"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"runtime"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"yoq/build/internal/inputs"
	"yoq/internal/inroot/tartree"
	"yoq/internal/tree"
)

const bufferSize = 128 << 10

// Seal reads the files, and returns the set as a list of inputs.
func (s *Set) Seal(ctx context.Context) (inputs.List, error) {
	entries := s.ordered()
	var next atomic.Int64
	var linked linkedSums
	readers, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0), len(entries)) {
		readers.Go(func() error {
			buffer := make([]byte, bufferSize)
			for i := next.Add(1) - 1; i < int64(len(entries)) && ctx.Err() == nil; i = next.Add(1) - 1 {
				if err := entries[i].read(buffer, &linked); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	if err := readers.Wait(); err != nil {
		return nil, err
	}
	var files inputs.Files
	err := s.headers(func(e *entry, header *tar.Header) error {
		files.Add(header, e.sum)
		return nil
	})
	return files.List(), err
}

func (e *entry) read(buffer []byte, linked *linkedSums) error {
	if e.host == "" {
		if e.is(unix.S_IFREG) {
			e.sum = sha256.Sum256([]byte(e.text))
		}
		return nil
	}
	f, err := tree.OpenHost(e.host)
	if err != nil {
		return err
	}
	defer f.Close()
	if e.xattrs, err = tartree.ReadXattrs(f); err != nil {
		return err
	}
	// A context's other attributes, such as ACLs, speak of its host.
	maps.DeleteFunc(e.xattrs, func(name, _ string) bool {
		return !e.layered && name != "security.capability" && !strings.HasPrefix(name, "user.")
	})
	hash := func() (inputs.Sum, error) { return e.copyContent(io.Discard, f, buffer) }
	switch {
	case e.inode != 0:
		e.sum, err = linked.of(f, hash)
	case e.is(unix.S_IFREG):
		e.sum, err = hash()
	}
	return err
}

func (e *entry) copyContent(to io.Writer, from io.Reader, buffer []byte) (sum inputs.Sum, err error) {
	h := sha256.New()
	n, err := io.CopyBuffer(io.MultiWriter(h, to), io.LimitReader(from, e.size), buffer)
	if err == nil && n != e.size {
		err = e.changedMeanwhile()
	}
	h.Sum(sum[:0])
	return sum, err
}

func (e *entry) changedMeanwhile() error {
	return fmt.Errorf("%s changed while it was being copied; build again", e.host)
}

var typeflags = map[uint32]byte{unix.S_IFREG: tar.TypeReg, unix.S_IFDIR: tar.TypeDir, unix.S_IFLNK: tar.TypeSymlink, unix.S_IFIFO: tar.TypeFifo}

func (s *Set) headers(visit func(*entry, *tar.Header) error) error {
	type identity struct {
		inode uint64
		sum   inputs.Sum
	}
	firstNames := map[identity]string{}
	for _, e := range s.ordered() {
		h := tar.Header{
			Typeflag: typeflags[e.mode&unix.S_IFMT], Name: e.name[1:], Size: e.size, ModTime: time.Unix(e.modified, 0),
			Mode: int64(e.mode & 0o7777), Uid: int(e.owner.UID), Gid: int(e.owner.GID),
		}
		switch first, linked := firstNames[identity{e.inode, e.sum}]; {
		case h.Typeflag == 0:
			return fmt.Errorf("%s would be a socket or a device, which a layer does not hold", e.name)
		case h.Typeflag == tar.TypeDir:
			h.Name += "/"
		case h.Typeflag == tar.TypeSymlink:
			h.Linkname = e.text
		case linked:
			h.Typeflag, h.Linkname, h.Size = tar.TypeLink, first, 0
		case e.inode != 0:
			firstNames[identity{e.inode, e.sum}] = h.Name
		}
		if len(e.xattrs) > 0 {
			h.PAXRecords = map[string]string{}
		}
		for name, value := range e.xattrs {
			h.PAXRecords["SCHILY.xattr."+name] = value
		}
		if err := visit(e, &h); err != nil {
			return err
		}
	}
	return nil
}

// Write writes a sealed set as a tar stream, with every time set to epoch
// unless that is nil. It fails if a file is no longer as it was sealed, so a
// layer is never stored under another's key.
func (s *Set) Write(ctx context.Context, w io.Writer, epoch *time.Time) error {
	archive, buffer := tar.NewWriter(w), make([]byte, bufferSize)
	err := s.headers(func(e *entry, header *tar.Header) error {
		if epoch != nil {
			header.ModTime = *epoch
		}
		if err := archive.WriteHeader(header); err != nil || header.Size == 0 {
			return err
		}
		if e.host == "" {
			_, err := io.WriteString(archive, e.text)
			return err
		}
		f, err := tree.OpenHost(e.host)
		if err != nil {
			return err
		}
		defer f.Close()
		if sum, err := e.copyContent(archive, f, buffer); err != nil {
			return err
		} else if sum != e.sum {
			return e.changedMeanwhile()
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	return archive.Close()
}
