package storage

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func parseWords(words string) (Spec, error) {
	driver, rest, _ := strings.Cut(words, " ")
	options := map[string]string{}
	for word := range strings.FieldsSeq(rest) {
		key, value, _ := strings.Cut(word, "=")
		options[key] = value
	}
	return Parse(driver, options)
}

func TestParse(t *testing.T) {
	for words, want := range map[string]Spec{
		"":                                       {Driver: Local},
		"host path=/a/../b/":                     {Driver: Host, Path: "/b"},
		"local type=none o=bind device=/a":       {Driver: Host, Path: "/a"},
		"nfs server=[::1] path=/a options=soft":  {NFS, "/a", "::1", "soft"},
		" type=nfs o=addr=nas,ro device=:/a":     {NFS, "/a", "nas", "ro"},
		"nfs type=nfs4 device=[2001:db8::1]:/a/": {NFS, "/a", "2001:db8::1", "vers=4"},
	} {
		if got, err := parseWords(words); err != nil || got != want {
			t.Errorf("%q gave %+v, %v; want %+v", words, got, err, want)
		}
	}
	for _, words := range []string{
		"s3", "local path=/a", "host", "host path=a", "host path=/a server=b", "host path=/a size=1", "parallel path=/\xff", "nfs path=/a",
		"nfs server=a:/b path=/b", " type=tmpfs device=tmpfs", " type=nfs device=:/a", " type=nfs device=a", "host type=nfs device=a:/b", " type=nfs",
	} {
		if got, err := parseWords(words); err == nil || !strings.Contains(err.Error(), "; ") {
			t.Errorf("%q gave %+v, %v", words, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(" type=nfs4 o=addr=::1,minorversion=1 device=:/a")
	f.Add("nfs server=a path=/b options=vers=3,udp")
	f.Fuzz(func(t *testing.T, words string) {
		s, err := parseWords(words)
		if err == nil && (s != s.Normal() || s.Validate() != nil || len(parseNFSOptions(s.Options).versions) == 0) {
			t.Errorf("%q gave %+v", words, s)
		}
	})
}

func TestNFSOptions(t *testing.T) {
	for list, want := range map[string]nfsOptions{
		"defaults":                   {versions: []string{"4.2", "4.1", "4.0", "3"}},
		"nfsvers=4,ro,soft,port=1":   {versions: []string{"4.2", "4.1", "4.0"}, port: "1", limits: []string{"ro"}, kernel: []string{"soft", "port=1"}},
		"minorversion=1,noatime":     {versions: []string{"4.1"}, attributes: unix.MOUNT_ATTR_NOATIME},
		"vers=3,proto=udp,addr=[::]": {versions: []string{"3"}, addr: "::", notTCP: true, kernel: []string{"proto=udp"}},
	} {
		if got := parseNFSOptions(list); !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v, want %+v", list, got, want)
		}
	}
}

func TestParallelGoesByTheFileSystemsType(t *testing.T) {
	mount := t.TempDir()
	spec := Spec{Driver: Parallel, Path: filepath.Join(mount, "data")}
	if err := errors.Join(unix.Mount("", mount, "ramfs", 0, ""), os.Mkdir(spec.Path, 0o755)); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Unmount(mount, 0) }()
	if _, err := spec.Open(t.Context()); err == nil || !strings.Contains(err.Error(), "type 0x858458f6") {
		t.Errorf("another file system gave %v", err)
	}

	defer func(types []int64) { parallelTypes = types }(parallelTypes)
	parallelTypes = append(slices.Clip(parallelTypes), unix.RAMFS_MAGIC)
	if source, err := spec.Open(t.Context()); err != nil || source.Dir != spec.Path {
		t.Errorf("got %+v, %v", source, err)
	}
	spec.Path += "/absent"
	if _, err := spec.Open(t.Context()); !errors.Is(err, unix.ENOENT) {
		t.Errorf("a missing directory gave %v", err)
	}
}

func TestCheckHasNoEffect(t *testing.T) {
	spec := Spec{Driver: Host, Path: filepath.Join(t.TempDir(), "a/b")}
	if err := spec.Check(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Dir(spec.Path), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := spec.Check(t.Context()); !errors.Is(err, unix.ENOTDIR) {
		t.Errorf("a path beneath a file gave %v", err)
	}
}

func TestAServerIsReachedByName(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	o := parseNFSOptions("port=" + port)
	if addr, err := o.reach(t.Context(), "localhost"); addr != "127.0.0.1" {
		t.Errorf("got %q, %v", addr, err)
	}
	listener.Close()
	if _, err := o.reach(t.Context(), "127.0.0.1"); !errors.Is(err, unix.ECONNREFUSED) {
		t.Errorf("a dead server gave %v", err)
	}
}

func TestAMountThatComesTooLateIsClosed(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	ctx, cancel := context.WithCancel(t.Context())
	answer := make(chan struct{})
	_, err = bounded(ctx, func() (Source, error) {
		cancel()
		<-answer
		return Source{Mount: w}, nil
	})
	close(answer)
	if n, _ := r.Read(make([]byte, 1)); n != 0 || !errors.Is(err, context.Canceled) { // The read ends when w is closed.
		t.Errorf("got %v", err)
	}
}
