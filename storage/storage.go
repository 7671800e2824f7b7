// Package storage finds the files of volumes that are not kept in yoq's own
// directory: those of the host, of an NFS server, or of a parallel file system.
//
// It never deletes anything, and adds nothing to the host's mount table. It
// runs no helper program, and gives up on a file system that does not answer.
package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"
)

// The drivers.
const (
	Local    = "local"
	Host     = "host"
	NFS      = "nfs"
	Parallel = "parallel"
)

// Spec says where a volume's files are. It is stored as JSON, and the zero
// value is a local volume.
type Spec struct {
	Driver string `json:"driver,omitempty"`
	// Path is the host's directory, the NFS export, or a directory on a parallel file system.
	Path string `json:"path,omitempty"`
	// Server and Options are for NFS. Options are as in nfs(5).
	Server  string `json:"server,omitempty"`
	Options string `json:"options,omitempty"`
}

// Normal returns s in the form in which equal specs are ==.
func (s Spec) Normal() Spec {
	s.Driver, s.Server = cmp.Or(s.Driver, Local), strings.Trim(s.Server, "[]")
	if s.Path != "" {
		s.Path = path.Clean(s.Path)
	}
	return s
}

// Location is the directory, or "server:/export". A local volume has none.
func (s Spec) Location() string {
	switch s = s.Normal(); {
	case s.Server == "":
		return s.Path
	case strings.Contains(s.Server, ":"):
		return "[" + s.Server + "]:" + s.Path
	}
	return s.Server + ":" + s.Path
}

// Validate looks at s alone, and at no file or network.
func (s Spec) Validate() error {
	s = s.Normal()
	switch text := s.Path + s.Server + s.Options; {
	case s.Driver != Local && s.Driver != Host && s.Driver != NFS && s.Driver != Parallel:
		return fmt.Errorf("unknown volume driver %q; use local, host, nfs or parallel", s.Driver)
	case s.Driver != NFS && s.Server+s.Options != "":
		return fmt.Errorf("a %s volume has no server or mount options; drop them, or use the nfs driver", s.Driver)
	case s.Driver == Local && s.Path != "":
		return errors.New("a local volume has no path; drop it, or use the host driver")
	case s.Driver != Local && !path.IsAbs(s.Path):
		return fmt.Errorf("the %s driver needs an absolute path, not %q; start it with /", s.Driver, s.Path)
	case !utf8.ValidString(text) || strings.ContainsRune(text, 0):
		return errors.New("a volume's path, server and options must be UTF-8 text; convert them")
	case s.Driver == NFS && (s.Server == "" || strings.ContainsAny(s.Server, "/, \t\n")):
		return fmt.Errorf("the nfs driver needs a server, not %q; give its name or address", s.Server)
	}
	return nil
}

// Source is what to mount for a volume: either Dir or Mount.
type Source struct {
	// Dir is a directory of the host's.
	Dir string
	// Mount is attached nowhere, and ends when it is closed unless it was moved into place.
	Mount *os.File
	// Limits are those of "ro", "nosuid" and "noexec" that the caller must apply.
	Limits []string
}

// Close gives up the source.
func (s Source) Close() error {
	if s.Mount == nil {
		return nil
	}
	return s.Mount.Close()
}

// Check reports what would keep [Spec.Open] from working, as far as that can
// be told with no effect. An NFS server must answer, but is not asked for the export.
func (s Spec) Check(ctx context.Context) error {
	if err := s.Validate(); err != nil {
		return err
	}
	switch s = s.Normal(); s.Driver {
	case Host:
		return checkDirectory(s.Path)
	case NFS:
		return checkNFS(ctx, s)
	case Parallel:
		return checkParallel(ctx, s.Path)
	}
	return nil
}

// Open makes a host directory if it is absent, mounts an NFS export, or checks
// that a parallel file system is there. For a local volume the source is empty.
func (s Spec) Open(ctx context.Context) (Source, error) {
	if s = s.Normal(); s.Driver == NFS && s.Validate() == nil {
		return openNFS(ctx, s)
	}
	err := s.Check(ctx)
	if err == nil && s.Driver == Host {
		err = os.MkdirAll(s.Path, 0o755)
	}
	return Source{Dir: s.Path}, err
}

// checkDirectory accepts a directory, or a place where one can be made.
func checkDirectory(dir string) error {
	for at := dir; ; at = path.Dir(at) {
		info, err := os.Stat(at)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			continue
		case err == nil && !info.IsDir():
			err = unix.ENOTDIR
		case err == nil && at != dir:
			err = unix.Faccessat(unix.AT_FDCWD, at, unix.W_OK, unix.AT_EACCESS)
		}
		if err != nil {
			return fmt.Errorf("%s cannot serve as a directory: %w; make it one, or choose another path", dir, err)
		}
		return nil
	}
}

// patience is how long a file system gets to answer.
const patience = 20 * time.Second

var errNoAnswer = fmt.Errorf("no answer in %v", patience)

// bounded stops waiting for a system call, which a dead server can hold up for
// ever. If it does return later, its source is closed.
func bounded(ctx context.Context, open func() (Source, error)) (Source, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errNoAnswer)
	defer cancel()
	type result struct {
		Source
		err error
	}
	done := make(chan result)
	go func() {
		source, err := open()
		select {
		case done <- result{source, err}:
		case <-ctx.Done():
			_ = source.Close()
		}
	}()
	select {
	case r := <-done:
		return r.Source, r.err
	case <-ctx.Done():
		return Source{}, context.Cause(ctx)
	}
}

// checkType demands that dir be a directory, on a file system of one of these types.
func checkType(ctx context.Context, dir string, types ...int64) error {
	_, err := bounded(ctx, func() (Source, error) {
		var st unix.Statfs_t
		if err := unix.Statfs(dir+"/.", &st); err != nil {
			return Source{}, err
		}
		if !slices.Contains(types, st.Type) {
			return Source{}, fmt.Errorf("its file system has the type %#x", st.Type)
		}
		return Source{}, nil
	})
	return err
}

// parallelTypes are Lustre's LL_SUPER_MAGIC and GPFS_SUPER_MAGIC. Neither is in
// the kernel's tree, so its headers lack them.
var parallelTypes = []int64{0x0BD00BD0, 0x47504653}

// checkParallel keeps data from going to the empty mount point of a file system that is down.
func checkParallel(ctx context.Context, dir string) error {
	if err := checkType(ctx, dir, parallelTypes...); err != nil {
		return fmt.Errorf("%s is no directory on Lustre or GPFS: %w; mount the file system first, or use the host driver", dir, err)
	}
	return nil
}
