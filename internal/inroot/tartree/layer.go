package tartree

import (
	"context"
	"errors"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// LayerOptions adjusts [UnpackLayer].
type LayerOptions struct {
	// Limit is the most bytes that the layer may unpack to.
	Limit int64
	// Lower returns the unpacked layers beneath this one, bottom first. It is
	// called at most once, and only for a layer that cannot do without them,
	// so it may wait for them.
	Lower func() ([]string, error)
}

// LayerInfo describes an unpacked layer.
type LayerInfo struct {
	// Size estimates the disk space it takes.
	Size int64
	// Dependent is set if it is right only on top of the same lower layers:
	// it leaves parent directories to them, or links to their files.
	Dependent bool
	// Opaque is set if it hides all lower layers. Overlayfs does not honour
	// that mark on a root, so they must be left out of the mount.
	Opaque bool
	// Unmapped counts entries whose owner has no id in this user namespace.
	// They belong to the caller instead, and have lost their set-id bits.
	Unmapped int
}

// UnpackLayer creates dir, and unpacks an image layer into it as a lower
// directory for overlayfs. It stops reading at the end-of-archive mark. After
// an error the caller removes dir.
func UnpackLayer(ctx context.Context, r io.Reader, dir string, opts LayerOptions) (LayerInfo, error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return LayerInfo{}, err
	}
	root, err := os.Open(dir)
	if err != nil {
		return LayerInfo{}, err
	}
	defer func() { _ = root.Close() }()

	x := &extractor{root: root, keepOwners: true, budget: opts.Limit, layer: &layer{await: opts.Lower}}
	if err := x.extract(ctx, r); err != nil {
		return LayerInfo{}, err
	}
	if err := x.finishDirs(ctx); err != nil {
		return LayerInfo{}, err
	}
	info := LayerInfo{Size: opts.Limit - x.budget, Dependent: x.layer.dependent, Opaque: isOpaque(root), Unmapped: x.unmapped}
	return info, x.setAttrs(root, unix.S_IFDIR, impliedAttrs)
}

// layer lets an extractor look at the layers beneath as overlayfs would.
type layer struct {
	await     func() ([]string, error)
	lower     []string
	dependent bool
}

// inheritedAttrs returns the attributes for a directory that has no entry of
// its own. Overlayfs shows those of the topmost copy, so a layer holding just
// "tmp/x" would otherwise take mode 1777 away from /tmp.
func (l *layer) inheritedAttrs(root *os.File, name string) (attrs, error) {
	parent, err := l.findBelow(root, name)
	if errors.Is(err, unix.ENOENT) {
		return impliedAttrs, nil
	}
	if err != nil {
		return attrs{}, err
	}
	defer func() { _ = parent.Close() }()

	dir, st, err := openStat(parent, path.Base(name), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if isAbsent(err) {
		return impliedAttrs, nil
	}
	if err != nil {
		return attrs{}, err
	}
	defer func() { _ = dir.Close() }()

	a := attrsFromStat(st)
	a.xattrs, err = ReadXattrs(dir)
	return a, err
}

// findBelow returns the parent directory of name in the topmost lower layer
// that has it, or ENOENT if none does or a layer on the way hides it.
func (l *layer) findBelow(root *os.File, name string) (*os.File, error) {
	parent, hides, err := probe(root, name)
	if parent != nil {
		_ = parent.Close()
	}
	if err != nil {
		return nil, err
	}
	if hides {
		return nil, unix.ENOENT
	}
	if !l.dependent {
		if l.lower, err = l.await(); err != nil {
			return nil, err
		}
		l.dependent = true
	}
	for _, dir := range slices.Backward(l.lower) {
		lower, err := inroot.OpenRoot(dir)
		if err != nil {
			return nil, err
		}
		parent, hides, err := probe(lower, name)
		_ = lower.Close()
		if parent != nil || err != nil {
			return parent, err
		}
		if hides {
			break
		}
	}
	return nil, unix.ENOENT
}

// probe looks for name in one layer without following symlinks. It returns the
// parent directory if the name is there, and whether the layer hides the name
// in those beneath it.
func probe(root *os.File, name string) (parent *os.File, hides bool, err error) {
	dir, err := openSubdir(root, ".")
	if err != nil {
		return nil, false, err
	}
	parents, base := path.Split(name)
	hides = isOpaque(dir)
	for step := range strings.FieldsFuncSeq(parents, func(r rune) bool { return r == '/' }) {
		next, err := openSubdir(dir, step)
		_ = dir.Close()
		if isAbsent(err) {
			return nil, hides || errors.Is(err, unix.ENOTDIR), nil
		}
		if err != nil {
			return nil, false, err
		}
		dir = next
		hides = hides || isOpaque(dir)
	}
	st, err := place{dir: dir, base: base}.lstat()
	if err == nil && !isWhiteout(&st) {
		return dir, hides, nil
	}
	_ = dir.Close()
	if errors.Is(err, unix.ENOENT) {
		return nil, hides, nil
	}
	return nil, true, err
}
