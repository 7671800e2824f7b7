// Package treetest builds tar streams and describes directory trees for tests.
//
// Both use one notation, a line for each entry:
//
//	etc/ 755 0:0            a directory, with mode and owner
//	etc/motd 644 0:0 hello  a file and its content
//	bin -> usr/bin          a symlink
//	vi => etc/motd          a hard link (in archives only)
//	pipe| 600 0:0           a named pipe
//	gone!                   an overlayfs whiteout; in archives, a device
//
// Words such as user.note=hi after the owner are extended attributes. In an
// archive, mode and owner may be left out.
package treetest

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// T is the part of a test that these functions need.
type T interface {
	Helper()
	Fatal(args ...any)
}

// Time is when every entry of an archive was last changed.
var Time = time.Unix(1_600_000_000, 0)

// Must fails the test if err is not nil.
func Must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Tar returns an archive of the described entries.
func Tar(t T, lines ...string) []byte {
	t.Helper()
	var buf bytes.Buffer
	tw := tar.NewWriter(&buf)
	for _, line := range lines {
		hdr, content := parse(t, line)
		Must(t, tw.WriteHeader(hdr))
		_, err := tw.Write([]byte(content))
		Must(t, err)
	}
	Must(t, tw.Close())
	return buf.Bytes()
}

func parse(t T, line string) (hdr *tar.Header, content string) {
	t.Helper()
	words := strings.Split(line, " ")
	hdr = &tar.Header{Typeflag: tar.TypeReg, Name: words[0], Mode: 0o644, ModTime: Time, PAXRecords: map[string]string{}}
	switch hdr.Name[len(hdr.Name)-1] {
	case '/':
		hdr.Typeflag, hdr.Mode = tar.TypeDir, 0o755
	case '|':
		hdr.Typeflag, hdr.Name = tar.TypeFifo, strings.TrimSuffix(hdr.Name, "|")
	case '!':
		hdr.Typeflag, hdr.Name, hdr.Devmajor, hdr.Devminor = tar.TypeChar, strings.TrimSuffix(hdr.Name, "!"), 1, 3
	}
	switch {
	case len(words) == 1:
	case words[1] == "->":
		hdr.Typeflag, hdr.Linkname = tar.TypeSymlink, words[2]
	case words[1] == "=>":
		hdr.Typeflag, hdr.Linkname = tar.TypeLink, words[2]
	default:
		_, err := fmt.Sscanf(words[1]+" "+words[2], "%o %d:%d", &hdr.Mode, &hdr.Uid, &hdr.Gid)
		Must(t, err)
		for _, word := range words[3:] {
			if name, value, ok := strings.Cut(word, "="); ok {
				hdr.PAXRecords["SCHILY.xattr."+name] = value
			} else {
				content = word
			}
		}
	}
	hdr.Size = int64(len(content))
	return hdr, content
}

// List describes what is beneath dir, in name order.
func List(t T, dir string) []string {
	t.Helper()
	lines := []string{}
	Must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && path != dir {
			lines = append(lines, describe(t, path, strings.TrimPrefix(path, dir+"/")))
		}
		return err
	}))
	return lines
}

func describe(t T, path, name string) string {
	t.Helper()
	var st unix.Stat_t
	Must(t, unix.Lstat(path, &st))
	words := []string{name, fmt.Sprintf("%o %d:%d", st.Mode&0o7777, st.Uid, st.Gid)}
	words = append(words, xattrs(t, path)...)
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFDIR:
		words[0] += "/"
	case unix.S_IFIFO:
		words[0] += "|"
	case unix.S_IFLNK:
		target, err := os.Readlink(path)
		Must(t, err)
		return name + " -> " + target
	case unix.S_IFREG:
		content, err := os.ReadFile(path)
		Must(t, err)
		if len(content) > 0 {
			words = append(words, string(content))
		}
	default:
		if st.Rdev != 0 {
			t.Fatal(path, "is a real device")
		}
		return name + "!"
	}
	return strings.Join(words, " ")
}

func xattrs(t T, path string) []string {
	t.Helper()
	buf := make([]byte, 4096)
	n, err := unix.Llistxattr(path, buf)
	Must(t, err)
	var words []string
	for name := range strings.SplitSeq(string(buf[:n]), "\x00") {
		if name != "" && name != "security.selinux" {
			n, err := unix.Lgetxattr(path, name, buf)
			Must(t, err)
			words = append(words, name+"="+string(buf[:n]))
		}
	}
	slices.Sort(words)
	return words
}

// PrivateMounts gives the calling goroutine, and it alone, a mount table of its
// own. The table goes when the goroutine ends.
func PrivateMounts(t T) {
	t.Helper()
	runtime.LockOSThread() // Never unlocked, so the thread is not used again.
	Must(t, unix.Unshare(unix.CLONE_NEWNS))
	Must(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
}

// Overlay mounts layers, given bottom first, as a container would see them,
// with its upper directory in scratch. Call [PrivateMounts] first.
func Overlay(t T, scratch string, layers []string) (merged, upper string, unmount func()) {
	t.Helper()
	for _, name := range []string{"merged", "upper", "work", "empty"} {
		Must(t, os.Mkdir(filepath.Join(scratch, name), 0o755))
	}
	var lower []string
	for _, dir := range slices.Backward(layers) {
		if !slices.Contains(lower, dir) { // Overlayfs refuses a repeat, and the upper one decides.
			lower = append(lower, dir)
		}
	}
	lower = append(lower, scratch+"/empty")
	merged, upper = scratch+"/merged", scratch+"/upper"
	options := fmt.Sprintf("userxattr,lowerdir=%s,upperdir=%s,workdir=%s/work", strings.Join(lower, ":"), upper, scratch)
	Must(t, unix.Mount("overlay", merged, "overlay", 0, options))
	return merged, upper, func() { Must(t, unix.Unmount(merged, 0)) }
}
