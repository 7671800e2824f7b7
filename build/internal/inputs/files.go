package inputs

import (
	"archive/tar"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
)

// Files lists the entries of one layer.
type Files struct {
	list   List
	links  map[string][]int // the later names of a file that has several
	opaque map[string]bool
}

// Add records an entry, given the digest of its content.
func (f *Files) Add(header *tar.Header, content Sum) {
	name := path.Join("/", header.Name)
	dir, base := path.Split(name)
	item := Item{Name: name, Kind: File}
	switch {
	case base == ".wh..wh..opq":
		if f.opaque == nil {
			f.opaque = map[string]bool{}
		}
		f.opaque[path.Clean(dir)] = true
		return
	case strings.HasPrefix(base, ".wh."):
		item = Item{Name: dir + base[len(".wh."):], Kind: Whiteout}
	case header.Typeflag == tar.TypeLink:
		if f.links == nil {
			f.links = map[string][]int{}
		}
		first := path.Join("/", header.Linkname)
		f.links[first] = append(f.links[first], len(f.list))
	default:
		if header.Typeflag == tar.TypeDir {
			item.Kind = Dir
		}
		item.Sum = sumOf(header, content)
	}
	f.list = append(f.list, item)
}

func sumOf(h *tar.Header, content Sum) Sum {
	text := fmt.Appendf(content[:], "%c %o %d %d %q", h.Typeflag, h.Mode&0o7777, h.Uid, h.Gid, h.Linkname)
	for _, key := range slices.Sorted(maps.Keys(h.PAXRecords)) {
		if strings.HasPrefix(key, "SCHILY.xattr.") {
			text = fmt.Appendf(text, " %q %q", key, h.PAXRecords[key])
		}
	}
	return sha256.Sum256(text)
}

// List returns what was added. Each name of a linked file has a digest that
// covers all the others.
func (f *Files) List() List {
	for i := range f.list {
		item := &f.list[i]
		if f.opaque[item.Name] {
			item.Kind = Opaque
		}
		others := f.links[item.Name]
		if len(others) == 0 {
			continue
		}
		text := fmt.Appendf(item.Sum[:], "%q", item.Name)
		for _, other := range others {
			text = fmt.Appendf(text, "%q", f.list[other].Name)
		}
		item.Sum = sha256.Sum256(text)
		for _, other := range others {
			f.list[other].Sum = item.Sum
		}
	}
	slices.SortFunc(f.list, func(a, b Item) int { return strings.Compare(a.Name, b.Name) })
	return f.list
}

// OfLayer lists a layer from its tar stream. If each is not nil, it is passed
// every header, and returns where that entry's content is to be copied.
func OfLayer(r io.Reader, each func(*tar.Header) (io.Writer, error)) (List, error) {
	var files Files
	archive, h, buffer := tar.NewReader(r), sha256.New(), make([]byte, 128<<10)
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files.List(), nil
		}
		to := io.Discard
		if err == nil && each != nil {
			to, err = each(header)
		}
		if err == nil {
			h.Reset()
			_, err = io.CopyBuffer(io.MultiWriter(h, to), archive, buffer)
		}
		if err != nil {
			return nil, err
		}
		var content Sum
		if header.Typeflag == tar.TypeReg {
			h.Sum(content[:0])
		}
		files.Add(header, content)
	}
}
