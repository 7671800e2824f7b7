package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

// kernelTypes returns the kernel's versions of the structures in local, with
// only the fields that local names.
//
// The library's own reader indexes all of the kernel's 100,000 types and those
// of every module, which takes several times as long as the rest of a load.
func kernelTypes(local *btf.Spec) (*btf.Spec, error) {
	x := excerpt{structs: map[string]bool{}, fields: map[string]bool{"": true}, done: map[uint32]btf.Type{}}
	for typ, err := range local.All() {
		if err != nil {
			return nil, err
		}
		if s, ok := typ.(*btf.Struct); ok {
			x.structs[s.Name] = s.Name != ""
			for _, member := range s.Members {
				x.fields[member.Name] = true
			}
		}
	}
	raw, err := mapFile("/sys/kernel/btf/vmlinux")
	if err != nil {
		return nil, fmt.Errorf("%w; use a kernel built with CONFIG_DEBUG_INFO_BTF", err)
	}
	defer unix.Munmap(raw) //nolint:errcheck // It is a whole mapping.
	wanted, err := x.index(raw)
	if err != nil {
		return nil, fmt.Errorf("read the kernel's BTF: %w", err)
	}
	var builder btf.Builder
	for _, id := range wanted {
		if _, err := builder.Add(x.convert(id)); err != nil {
			return nil, err
		}
	}
	return builder.Spec()
}

// mapFile keeps a file's content off the heap, even if the file cannot be mapped.
func mapFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	size := int(info.Size())
	if content, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ, unix.MAP_PRIVATE); err == nil {
		return content, nil // Since Linux 6.16.
	}
	content, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	if _, err := io.ReadFull(f, content); err != nil {
		return nil, errors.Join(err, unix.Munmap(content))
	}
	return content, nil
}

// The kinds of BTF type, as in the kernel's Documentation/bpf/btf.rst.
const (
	kindInt = iota + 1
	kindPointer
	kindArray
	kindStruct
	kindUnion
	kindEnum
	kindForward
	kindTypedef
	kindVolatile
	kindConst
	kindRestrict
	kindFunc
	kindFuncProto
	kindVar
	kindDatasec
	kindFloat
	kindDeclTag
	kindTypeTag
	kindEnum64
)

// typeTails gives the words that follow a type's head: once, and for each of its items.
var typeTails = [kindEnum64 + 1]struct{ once, each int }{
	kindInt: {once: 1}, kindArray: {once: 3}, kindVar: {once: 1}, kindDeclTag: {once: 1},
	kindStruct: {each: 3}, kindUnion: {each: 3}, kindDatasec: {each: 3}, kindEnum64: {each: 3},
	kindEnum: {each: 2}, kindFuncProto: {each: 2},
}

// btfWords is BTF from some point on. A type's head is three words: its name,
// its kind and number of items, and its size or the type that it refers to.
type btfWords []byte

const headWords = 3

func (w btfWords) at(i int) uint32 { return binary.NativeEndian.Uint32(w[4*i:]) }
func (w btfWords) kind() uint32    { return w.at(1) >> 24 & 0x7f }
func (w btfWords) items() int      { return int(w.at(1) & 0xffffff) }
func (w btfWords) flagged() bool   { return w.at(1)>>31 != 0 }

// An excerpt converts part of the kernel's BTF, which the kernel has validated.
type excerpt struct {
	structs, fields map[string]bool // the names to keep

	types, names []byte
	offsets      []uint32 // in types, by id
	done         map[uint32]btf.Type
}

// index finds every type, and returns the ids of the structures to keep.
func (x *excerpt) index(raw []byte) (wanted []uint32, _ error) {
	header := btfWords(raw)
	body := raw[header.at(1):]
	x.types, x.names = body[header.at(2):][:header.at(3)], body[header.at(4):][:header.at(5)]
	const typicalSize = 20
	x.offsets = make([]uint32, 1, len(x.types)/typicalSize) // Id 0 is void.
	for offset := 0; offset < len(x.types); {
		w := btfWords(x.types[offset:])
		if int(w.kind()) >= len(typeTails) {
			return nil, fmt.Errorf("it has types of the unknown kind %d; upgrade yoq", w.kind())
		}
		if w.kind() == kindStruct && x.structs[string(x.name(w.at(0)))] {
			wanted = append(wanted, uint32(len(x.offsets)))
		}
		x.offsets = append(x.offsets, uint32(offset))
		tail := typeTails[w.kind()]
		offset += 4 * (headWords + tail.once + tail.each*w.items())
	}
	return wanted, nil
}

func (x *excerpt) name(offset uint32) []byte {
	rest := x.names[offset:]
	return rest[:bytes.IndexByte(rest, 0)]
}

// convert keeps what a relocation looks at: sizes and offsets, but not what a pointer points to.
func (x *excerpt) convert(id uint32) btf.Type {
	if id == 0 {
		return &btf.Void{}
	}
	if typ := x.done[id]; typ != nil {
		return typ
	}
	w := btfWords(x.types[x.offsets[id]:])
	name := string(x.name(w.at(0)))
	var typ btf.Type
	switch w.kind() {
	case kindInt, kindEnum, kindEnum64:
		typ = &btf.Int{Name: name, Size: w.at(2)}
	case kindArray:
		typ = &btf.Array{Type: x.convert(w.at(headWords)), Index: x.convert(w.at(headWords + 1)), Nelems: w.at(headWords + 2)}
	case kindStruct:
		typ = &btf.Struct{Name: name, Size: w.at(2), Members: x.members(w)}
	case kindUnion:
		typ = &btf.Union{Name: name, Size: w.at(2), Members: x.members(w)}
	case kindTypedef, kindVolatile, kindConst, kindRestrict, kindTypeTag:
		typ = x.convert(w.at(2))
	case kindPointer:
		typ = &btf.Pointer{Target: &btf.Void{}}
	default:
		typ = &btf.Void{}
	}
	x.done[id] = typ
	return typ
}

func (x *excerpt) members(w btfWords) []btf.Member {
	var members []btf.Member
	for i := range w.items() {
		item := w[4*(headWords+3*i):]
		name := x.name(item.at(0))
		if !x.fields[string(name)] {
			continue
		}
		member := btf.Member{Name: string(name), Type: x.convert(item.at(1)), Offset: btf.Bits(item.at(2))}
		if w.flagged() {
			member.Offset, member.BitfieldSize = member.Offset&0xffffff, member.Offset>>24
		}
		members = append(members, member)
	}
	return members
}
