package main

import (
	"archive/tar"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// The account "app" has a second group and a home, for tests of USER and -u.
const (
	passwd = `root:x:0:0::/root:/bin/sh
www-data:x:33:33::/var/www:/bin/false
app:x:1000:1000::/home/app:/bin/sh
nobody:x:65534:65534::/nonexistent:/bin/false
`
	group = `root:x:0:
www-data:x:33:
staff:x:50:app
app:x:1000:
nogroup:x:65534:
`
)

// addSystemFiles adds what an installer, and no package, would.
func (l *layer) addSystemFiles() error {
	err := errors.Join(
		l.add(tar.Header{Name: "etc/passwd", Mode: 0o644}, []byte(passwd)),
		l.add(tar.Header{Name: "etc/group", Mode: 0o644}, []byte(group)),
	)
	for _, dir := range []tar.Header{
		{Name: "home/app", Mode: 0o755, Uid: 1000, Gid: 1000},
		{Name: "root", Mode: 0o700},
		{Name: "run", Mode: 0o755},
		{Name: "tmp", Mode: 0o1777},
		{Name: "var/log", Mode: 0o755},
	} {
		dir.Typeflag = tar.TypeDir
		err = errors.Join(err, l.add(dir, nil))
	}
	return err
}

func debianLayer(work string, packages []deb) (v1.Layer, error) {
	return writeLayer(work, func(l *layer) error {
		err := l.addSystemFiles()
		for _, dir := range mergedDirs {
			err = errors.Join(err, l.add(tar.Header{Typeflag: tar.TypeSymlink, Name: dir, Linkname: "usr/" + dir, Mode: 0o777}, nil))
		}
		for _, d := range packages {
			err = errors.Join(err, l.addPackage(d))
		}
		return err
	})
}

// busyboxLayer has each applet as a hard link, like Docker's busybox image.
func busyboxLayer(work string) (v1.Layer, error) {
	debs, err := fetch(work, "busybox-static")
	if err != nil {
		return nil, err
	}
	var program []byte
	err = debs[0].walk(func(header tar.Header, content []byte) error {
		if underUsr(header.Name) == "usr/bin/busybox" {
			program = content
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	extracted := filepath.Join(work, "busybox")
	if err := os.WriteFile(extracted, program, 0o700); err != nil {
		return nil, err
	}
	applets, err := output(exec.Command(extracted, "--list"))
	if err != nil {
		return nil, err
	}

	return writeLayer(work, func(l *layer) error {
		err := errors.Join(l.addSystemFiles(), l.add(tar.Header{Name: "bin/busybox", Mode: 0o755}, program))
		for applet := range strings.FieldsSeq(string(applets)) {
			link := tar.Header{Typeflag: tar.TypeLink, Name: "bin/" + applet, Linkname: "bin/busybox", Mode: 0o755}
			err = errors.Join(err, l.add(link, nil))
		}
		return err
	})
}
