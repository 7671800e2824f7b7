package build

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"yoq/internal/asuser"
)

// checkOut gets "address[#ref[:subdirectory]]" with the host's git, and
// returns the subdirectory.
func (s *stage) checkOut(ctx context.Context, source, dir string, command *instructions.AddCommand) (string, error) {
	address, fragment, _ := strings.Cut(source, "#")
	ref, subdirectory, _ := strings.Cut(fragment, ":")
	address, settings := withoutCredentials(address)
	settings = append(settings, "-c", "core.autocrlf=false", "-c", "core.logAllRefUpdates=false")
	for _, args := range [][]string{
		{"init", "--quiet", "--template="},
		{"remote", "add", "--", "origin", address},
		{"fetch", "--quiet", "--depth=1", "--", "origin", cmp.Or(ref, "HEAD")},
		{"checkout", "--quiet", "FETCH_HEAD"},
		{"submodule", "--quiet", "update", "--init", "--recursive", "--depth=1"},
		{"read-tree", "--empty"}, {"read-tree", "HEAD"}, // an index with none of this host's inodes and times
	} {
		if _, err := s.git(ctx, dir, settings, args...); err != nil {
			return "", err
		}
	}
	commit, err := s.git(ctx, dir, nil, "rev-parse", "HEAD")
	if err != nil {
		return "", err
	}
	if !strings.HasPrefix(commit, command.Checksum) {
		return "", fmt.Errorf("the repository is at commit %s, not %s; update the checksum if the change is expected", commit, command.Checksum)
	}
	if command.KeepGitDir == nil || !*command.KeepGitDir {
		return "/" + subdirectory, os.RemoveAll(filepath.Join(dir, ".git"))
	}
	return "/" + subdirectory, nil
}

// withoutCredentials moves those of a URL into arguments for git. It writes a
// remote's address into .git, which may become part of the image.
func withoutCredentials(address string) (bare string, settings []string) {
	u, err := url.Parse(address)
	if err != nil || u.User == nil || !isHTTP(address) {
		return address, nil
	}
	user := strings.ReplaceAll(u.User.String(), "=", "%3D") // The first would end the setting's name.
	u.User = nil
	return u.String(), []string{"-c", fmt.Sprintf("url.%s://%s@%s/.insteadOf=%[1]s://%[3]s/", u.Scheme, user, u.Host)}
}

func (s *stage) git(ctx context.Context, dir string, settings []string, args ...string) (output string, _ error) {
	var stderr bytes.Buffer
	git := asuser.Command(ctx, "git", slices.Concat(settings, args)...)
	git.Dir, git.Stderr = dir, &stderr
	git.WaitDelay = time.Second // Its helpers may outlive a cancel.
	git.Env = append(os.Environ(), "GIT_TERMINAL_PROMPT=0", "GIT_DIR=.git", "GIT_WORK_TREE=.")
	if socket := s.SSH["default"]; socket != "" {
		git.Env = append(git.Env, "SSH_AUTH_SOCK="+socket)
	}
	stdout, err := git.Output()
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return "", errors.New("adding a repository needs git; install it")
	case err != nil:
		return "", fmt.Errorf("git %s: %s (%w)", args[0], bytes.TrimSpace(stderr.Bytes()), err)
	}
	return strings.TrimSpace(string(stdout)), nil
}
