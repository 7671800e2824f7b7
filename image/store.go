package image

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// An area is a directory of the store.
type area string

const (
	blobArea    area = "blobs/sha256"  // Manifests, configs and layers as they came.
	partialArea area = "blobs/partial" // Unverified downloads, kept to be resumed.
	layerArea   area = "layers"        // Unpacked layers; see layerKeys.
	imageArea   area = "images/sha256" // A record for each complete image.
	scratchArea area = "images/tmp"    // Work in progress, and what is being deleted.
)

const (
	lockFile = "images/lock"
	// formatLink is a symlink whose target is the version, because that is
	// made in one step and read in one.
	formatLink    = "images/format"
	formatVersion = "1"
)

// A Store keeps images in a directory. Any number of processes and goroutines
// may use it at once. It holds nothing open.
type Store struct{ dir string }

// Open returns the store in a state directory, creating it on first use.
func Open(dir string) (*Store, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{dir: dir}
	version, err := os.Readlink(s.dir + "/" + formatLink)
	if errors.Is(err, fs.ErrNotExist) {
		version, err = s.create()
	}
	if err != nil {
		return nil, fmt.Errorf("open image store: %w", explainDiskError(err))
	}
	if version != formatVersion {
		return nil, fmt.Errorf("the image store in %s has format %s, and this yoq knows only %s; upgrade yoq", dir, version, formatVersion)
	}
	return s, nil
}

func (s *Store) create() (version string, err error) {
	// Closed to other users: layers hold set-id programs from strangers.
	for _, a := range []area{blobArea, partialArea, layerArea, imageArea, scratchArea} {
		if err := os.MkdirAll(s.path(a, ""), 0o700); err != nil {
			return "", err
		}
	}
	link := s.dir + "/" + formatLink
	if err := os.Symlink(formatVersion, link); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return os.Readlink(link)
}

func (s *Store) path(a area, name string) string { return s.dir + "/" + string(a) + "/" + name }

func (s *Store) has(a area, name string) bool {
	var st unix.Stat_t
	return unix.Lstat(s.path(a, name), &st) == nil
}

func (s *Store) list(a area) ([]string, error) {
	dir, err := os.Open(s.path(a, ""))
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()

	return dir.Readdirnames(-1)
}

func (s *Store) readBlob(d Digest) ([]byte, error) { return os.ReadFile(s.path(blobArea, d.Hex)) }

// An Image is complete on disk and ready to mount.
type Image struct {
	// Digest is that of the manifest, and identifies the image in the store.
	Digest Digest
	// ConfigDigest is what Docker shows as the image's ID.
	ConfigDigest Digest
	Config       *v1.ConfigFile
	// Size is that of the config and the compressed layers.
	Size int64
	// LayerDirs are the lower directories for overlayfs, as absolute paths,
	// bottom first. One may appear twice, and there may be none.
	LayerDirs []string
}

// Image returns the image whose manifest has digest d. If it is absent or
// incomplete, the error matches [fs.ErrNotExist]. Unless d is among the caller's
// roots, use [Lease.Image].
func (s *Store) Image(d Digest) (*Image, error) {
	if err := checkDigest(d); err != nil {
		return nil, err
	}
	img, err := s.image(d)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("image %s is not in the store (%w); pull or load it again", short(d), fs.ErrNotExist)
	}
	if err != nil {
		return nil, fmt.Errorf("read image %s: %w", short(d), err)
	}
	return img, nil
}

func (s *Store) image(d Digest) (*Image, error) {
	r, err := s.readRecord(d.Hex)
	if err != nil {
		return nil, err
	}
	layers, err := inroot.OpenRoot(s.path(layerArea, ""))
	if err != nil {
		return nil, err
	}
	defer func() { _ = layers.Close() }()

	img := &Image{Digest: d, ConfigDigest: fromHex(r.config), Config: new(v1.ConfigFile), Size: r.size}
	for _, key := range r.layers[r.hidden:] {
		var st unix.Stat_t
		if err := unix.Fstatat(int(layers.Fd()), key, &st, 0); err != nil {
			return nil, err
		}
		img.LayerDirs = append(img.LayerDirs, treeOf(s.path(layerArea, key)))
	}
	raw, err := s.readBlob(img.ConfigDigest)
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(raw, img.Config); err != nil {
		return nil, err
	}
	return img, nil
}

// explainDiskError adds the remedy to an error that a full disk caused.
func explainDiskError(err error) error {
	if diskFull(err) {
		return fmt.Errorf("%w; free some space, for example with `yoq prune`", err)
	}
	return err
}

func diskFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
