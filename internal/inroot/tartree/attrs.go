package tartree

import (
	"archive/tar"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// paxXattr prefixes the PAX records that hold extended attributes.
const paxXattr = "SCHILY.xattr."

const setID = unix.S_ISUID | unix.S_ISGID

// attrs is what an inode has besides its name and content.
type attrs struct {
	mode     uint32
	uid, gid int
	mtime    time.Time
	xattrs   map[string]string
}

func attrsFromHeader(hdr *tar.Header) (attrs, error) {
	// chown(2) would cut a larger id down to 32 bits, perhaps to root's.
	if min(hdr.Uid, hdr.Gid) < 0 || int64(max(hdr.Uid, hdr.Gid)) >= math.MaxUint32 {
		return attrs{}, fmt.Errorf("owner %d:%d is out of range", hdr.Uid, hdr.Gid)
	}
	a := attrs{mode: uint32(hdr.Mode & 0o7777), uid: hdr.Uid, gid: hdr.Gid, mtime: hdr.ModTime}
	for key, value := range hdr.PAXRecords {
		if name, ok := strings.CutPrefix(key, paxXattr); ok && portableXattr(name) {
			if a.xattrs == nil {
				a.xattrs = map[string]string{}
			}
			// Cloned, or these would keep the whole PAX header in memory.
			a.xattrs[strings.Clone(name)] = strings.Clone(value)
		}
	}
	return a, nil
}

func attrsFromStat(st *unix.Stat_t) attrs {
	return attrs{mode: st.Mode & 0o7777, uid: int(st.Uid), gid: int(st.Gid), mtime: time.Unix(st.Mtim.Unix())}
}

func (a attrs) header(name string, typeflag byte) *tar.Header {
	hdr := &tar.Header{
		Typeflag: typeflag, Name: name,
		Mode: int64(a.mode), Uid: a.uid, Gid: a.gid,
		ModTime: a.mtime.Truncate(time.Second), // The writer would round, perhaps into the future.
	}
	if len(a.xattrs) > 0 {
		hdr.PAXRecords = make(map[string]string, len(a.xattrs))
	}
	for name, value := range a.xattrs {
		hdr.PAXRecords[paxXattr+name] = value
	}
	return hdr
}

// portableXattr tells attributes that describe a file from those that steer
// overlayfs or belong to one host's security policy.
func portableXattr(name string) bool {
	return !strings.HasPrefix(name, "user.overlay.") && !strings.HasPrefix(name, "trusted.") &&
		name != "security.selinux" && !strings.Contains(name, "=") // PAX has no way to write "=".
}

// ReadXattrs returns the portable extended attributes of an open file.
func ReadXattrs(f *os.File) (map[string]string, error) {
	fd := int(f.Fd())
	if n, err := unix.Flistxattr(fd, nil); n == 0 || errors.Is(err, unix.ENOTSUP) {
		return nil, nil
	}
	buf := make([]byte, 64<<10) // The kernel's limit, for the list and for a value.
	n, err := unix.Flistxattr(fd, buf)
	if err != nil {
		return nil, os.NewSyscallError("listxattr", err)
	}
	xattrs := map[string]string{}
	for name := range strings.SplitSeq(string(buf[:n]), "\x00") {
		if name == "" || !portableXattr(name) {
			continue
		}
		switch n, err := unix.Fgetxattr(fd, name, buf); err {
		case nil:
			xattrs[name] = string(buf[:n])
		case unix.ENODATA, unix.EOVERFLOW: // Just removed, or meant for another user namespace.
		default:
			return nil, fmt.Errorf("read xattr %q: %w", name, err)
		}
	}
	return xattrs, nil
}

// setAttrs applies a to f, an inode of the given S_IF* type. The owner goes
// first, because chown clears set-id bits and file capabilities.
func (x *extractor) setAttrs(f *os.File, kind uint32, a attrs) error {
	fd := int(f.Fd())
	owned := false
	if x.keepOwners {
		var err error
		if owned, err = chown(fd, a.uid, a.gid); err != nil {
			return err
		}
		if !owned {
			x.unmapped++
		}
	}
	if !owned && kind != unix.S_IFDIR {
		a.mode &^= setID // They would grant our identity in place of the one meant.
	}
	if kind != unix.S_IFLNK {
		if err := inroot.Chmod(f, a.mode); err != nil {
			return err
		}
	}
	if kind == unix.S_IFREG || kind == unix.S_IFDIR {
		if err := x.setXattrs(fd, a.xattrs); err != nil {
			return err
		}
	}
	t := unix.Timespec{Sec: a.mtime.Unix(), Nsec: int64(a.mtime.Nanosecond())}
	return os.NewSyscallError("utimensat", unix.UtimesNanoAt(fd, "", []unix.Timespec{t, t}, unix.AT_EMPTY_PATH))
}

// chown reports whether both ids exist in our user namespace. One that does
// not is left as it is, which for a new file means ours.
func chown(fd, uid, gid int) (mapped bool, err error) {
	for i, ids := range [][2]int{{uid, gid}, {uid, -1}, {-1, gid}} {
		if err := unix.Fchownat(fd, "", ids[0], ids[1], unix.AT_EMPTY_PATH); err != unix.EINVAL {
			return i == 0, os.NewSyscallError("chown", err)
		}
	}
	return false, nil
}

func (x *extractor) setXattrs(fd int, xattrs map[string]string) error {
	for name, value := range xattrs {
		if !x.keepOwners && !strings.HasPrefix(name, "user.") {
			continue // Capabilities and ACLs grant rights, as owners do.
		}
		switch err := unix.Fsetxattr(fd, name, []byte(value), 0); err {
		case nil:
		case unix.ENOTSUP, unix.EPERM, unix.EINVAL:
			// Another system's attribute, or one that a user namespace cannot set.
		default:
			return fmt.Errorf("set xattr %q: %w", name, err)
		}
	}
	return nil
}
