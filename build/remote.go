package build

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/opencontainers/go-digest"

	"yoq/internal/tree"
)

const (
	maxDownload = 64 << 30
	maxSilence  = time.Minute
)

// postponer resets a timer at each write.
type postponer struct{ *time.Timer }

func (p postponer) Write(data []byte) (int, error) {
	p.Reset(maxSilence)
	return len(data), nil
}

func isHTTP(source string) bool {
	return strings.HasPrefix(source, "http://") || strings.HasPrefix(source, "https://")
}

func isGit(source string) bool {
	address, _, _ := strings.Cut(source, "#")
	return isHTTP(address) && strings.HasSuffix(address, ".git") ||
		strings.HasPrefix(address, "git@") || strings.HasPrefix(address, "git://") || strings.HasPrefix(address, "ssh://")
}

func isRemote(source string) bool { return isHTTP(source) || isGit(source) }

// addRemote fetches a source into a directory of its own, and passes it to add.
func (s *stage) addRemote(ctx context.Context, c *copying, source string, command *instructions.AddCommand, add visitor) error {
	dir, err := s.scratch.newDir()
	if err != nil {
		return err
	}
	c.how.From = tree.Dir(dir, nil)
	var name string
	if isGit(source) {
		name, err = s.checkOut(ctx, source, dir, command)
	} else {
		name, err = s.download(ctx, source, dir, command.Checksum)
	}
	if err != nil {
		return err
	}
	n, err := c.how.From.Find(name)
	if n == nil {
		return cmp.Or(err, fmt.Errorf("the repository has no %s", name))
	}
	return add(name, n)
}

// download asks the server each time, so a changed file is never missed. One
// that a checksum pins is kept.
func (s *stage) download(ctx context.Context, source, dir, checksum string) (name string, err error) {
	address, err := url.Parse(source)
	if err != nil { // It would quote any password.
		return "", errors.New("the URL is malformed; write special characters as %XX")
	}
	if name = path.Base(path.Join("/", address.Path)); name == "/" {
		name = "__unnamed__" // as Docker calls it
	}
	file, kept := filepath.Join(dir, name), ""
	if checksum != "" {
		want, err := digest.Parse(checksum)
		if err != nil || want.Algorithm() != digest.SHA256 {
			return "", fmt.Errorf("bad checksum %q; write sha256: and 64 hex digits", checksum)
		}
		kept = s.cache.path(downloadArea, want.Encoded())
		if os.Link(kept, file) == nil {
			return name, nil
		}
	}
	got, err := s.fetch(ctx, address, file)
	switch {
	case err != nil:
		return "", fmt.Errorf("fetch %s: %w", address.Redacted(), err)
	case checksum != "" && got != checksum:
		return "", fmt.Errorf("%s has the checksum %s, not %s; update it if the change is expected", address.Redacted(), got, checksum)
	case kept != "":
		_ = os.Link(file, kept) // Another build may have been first.
	}
	return name, nil
}

func (s *stage) fetch(ctx context.Context, address *url.URL, file string) (checksum string, _ error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(maxSilence, func() { cancel(errors.New("the server has been silent for a minute; try again")) })
	defer silence.Stop()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return "", err
	}
	request.Header.Set("Accept-Encoding", "identity") // or a .tar.gz might arrive unzipped
	if header, ok := s.Secrets["HTTP_AUTH_HEADER_"+address.Hostname()]; ok {
		request.Header.Set("Authorization", string(bytes.TrimSpace(header)))
	} else if token, ok := s.Secrets["HTTP_AUTH_TOKEN_"+address.Hostname()]; ok {
		request.Header.Set("Authorization", "Bearer "+string(bytes.TrimSpace(token)))
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", errors.Unwrap(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("the server answered %s; check the address", response.Status)
	}
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	_, err = io.Copy(io.MultiWriter(f, sum, postponer{silence}), http.MaxBytesReader(nil, response.Body, maxDownload))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		err = fmt.Errorf("it is larger than the limit of %d GiB; fetch it in a RUN", maxDownload>>30)
	}
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return "", err
	}
	modified, err := http.ParseTime(response.Header.Get("Last-Modified"))
	if err != nil {
		modified = time.Unix(0, 0)
	}
	return fmt.Sprintf("sha256:%x", sum.Sum(nil)), os.Chtimes(file, modified, modified)
}
