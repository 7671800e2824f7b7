package build

import (
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/moby/sys/user"
	mode "github.com/tonistiigi/dchapes-mode"
	"golang.org/x/sys/unix"

	"yoq/build/internal/changes"
	"yoq/internal/tree"
)

// parseChown resolves "user[:group]" by a tree's accounts. With no group, a
// name has its own and a number stands for both.
func parseChown(files *tree.Tree, text string) (*changes.Owner, error) {
	if text == "" {
		return nil, nil
	}
	userName, groupName, _ := strings.Cut(text, ":")
	uid, isNumber := parseID(userName)
	owner := &changes.Owner{UID: uid, GID: uid}
	if !isNumber {
		found, err := account(files, "/etc/passwd", userName, func(r io.Reader) ([]user.User, error) {
			return user.ParsePasswdFilter(r, func(u user.User) bool { return u.Name == userName })
		})
		if err != nil {
			return nil, err
		}
		*owner = changes.Owner{UID: uint32(found.Uid), GID: uint32(found.Gid)}
	}
	if groupName == "" {
		return owner, nil
	}
	if owner.GID, isNumber = parseID(groupName); isNumber {
		return owner, nil
	}
	found, err := account(files, "/etc/group", groupName, func(r io.Reader) ([]user.Group, error) {
		return user.ParseGroupFilter(r, func(g user.Group) bool { return g.Name == groupName })
	})
	owner.GID = uint32(found.Gid)
	return owner, err
}

func parseID(text string) (uint32, bool) {
	if text == "root" || text == "" {
		return 0, true
	}
	id, err := strconv.ParseUint(text, 10, 31)
	return uint32(id), err == nil
}

func account[T any](files *tree.Tree, file, name string, find func(io.Reader) ([]T, error)) (none T, _ error) {
	const maxAccountsFile = 16 << 20
	n, err := files.Find(file)
	if err != nil {
		return none, err
	}
	if n.Is(unix.S_IFREG) {
		f, err := n.Open()
		if err != nil {
			return none, err
		}
		defer f.Close()
		if found, err := find(io.LimitReader(f, maxAccountsFile)); err != nil {
			return none, fmt.Errorf("%s: %w", file, err)
		} else if len(found) > 0 {
			return found[0], nil
		}
	}
	return none, fmt.Errorf("%s is not in the stage's %s; add it first, or give a number, as --link needs", name, file)
}

var specialBits = map[uint32]fs.FileMode{unix.S_ISUID: fs.ModeSetuid, unix.S_ISGID: fs.ModeSetgid, unix.S_ISVTX: fs.ModeSticky}

// parseChmod parses an octal mode, or a symbolic one as chmod(1) does.
func parseChmod(text string) (func(bits uint32, isDir bool) uint32, error) {
	if text == "" {
		return nil, nil
	}
	if octal, err := strconv.ParseUint(text, 8, 12); err == nil {
		return func(uint32, bool) uint32 { return uint32(octal) }, nil
	}
	symbolic, err := mode.ParseWithUmask(text, 0)
	if err != nil || text[0] >= '0' && text[0] <= '9' {
		return nil, fmt.Errorf("bad mode %q; write it in octal, as 0755, or as u=rwX,go=rX", text)
	}
	return func(bits uint32, isDir bool) uint32 {
		before := fs.FileMode(bits).Perm()
		if isDir {
			before |= fs.ModeDir
		}
		for bit, flag := range specialBits {
			if bits&bit != 0 {
				before |= flag
			}
		}
		after := symbolic.Apply(before)
		bits = uint32(after.Perm())
		for bit, flag := range specialBits {
			if after&flag != 0 {
				bits |= bit
			}
		}
		return bits
	}, nil
}
