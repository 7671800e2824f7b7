package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// A deb is the path of a downloaded package.
type deb string

// fetchWithDependencies downloads what installing the packages on an empty
// system would, and returns it in the order of installation.
func fetchWithDependencies(dir string, packages ...string) ([]deb, error) {
	plan, err := aptGet(dir, append([]string{"install", "--simulate", "--no-install-recommends"}, packages...))
	if err != nil {
		return nil, err
	}
	var names []string
	for line := range strings.Lines(plan) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == "Inst" {
			names = append(names, words[1])
		}
	}
	return fetch(dir, names...)
}

// fetch downloads the packages into dir, unless they are there already.
func fetch(dir string, names ...string) ([]deb, error) {
	if _, err := aptGet(dir, append([]string{"download"}, names...)); err != nil {
		return nil, err
	}
	debs := make([]deb, len(names))
	for i, name := range names {
		files, _ := filepath.Glob(filepath.Join(dir, name+"_*.deb")) // The pattern is well-formed.
		if len(files) != 1 {
			return nil, fmt.Errorf("apt left %d files for the package %s", len(files), name)
		}
		debs[i] = deb(files[0])
	}
	return debs, nil
}

// aptGet runs apt-get as if nothing were installed, with its caches in dir.
func aptGet(dir string, args []string) (string, error) {
	status := filepath.Join(dir, "status")
	if _, err := os.Stat(status); err != nil {
		if err := os.WriteFile(status, nil, 0o600); err != nil {
			return "", err
		}
	}
	cmd := exec.Command("apt-get", append([]string{
		"-o", "Dir::State::status=" + status,
		"-o", "Dir::Cache::pkgcache=" + filepath.Join(dir, "pkgcache.bin"),
		"-o", "Dir::Cache::srcpkgcache=",
		"-o", "APT::Sandbox::User=root",
	}, args...)...)
	cmd.Dir = dir
	out, err := output(cmd)
	return string(out), err
}

// files returns the package's content as a tar archive.
func (d deb) files() ([]byte, error) {
	return output(exec.Command("dpkg-deb", "--fsys-tarfile", string(d)))
}

func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return out, nil
}
