package image

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image/internal/registry"
)

// A Reference names an image in a registry, by tag or by digest. References
// that mean the same are equal.
type Reference struct {
	host, path  string
	tag, digest string // Exactly one is set.
}

const (
	officialPrefix = "library/"
	maxNameLength  = 255
	maxTagLength   = 128

	lowerOrDigit = "abcdefghijklmnopqrstuvwxyz0123456789"
	alphanumeric = lowerOrDigit + "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
)

// ParseReference reads [registry/]repository[:tag][@digest] as Docker does: the
// registry defaults to Docker Hub, where a bare name is in "library/", and the
// tag to "latest". A digest overrides a tag.
func ParseReference(s string) (Reference, error) {
	r, err := parseReference(s)
	if err != nil {
		return Reference{}, fmt.Errorf("invalid image name %.300q: %w", s, err)
	}
	return r, nil
}

func parseReference(s string) (Reference, error) {
	if strings.Contains(s, "://") {
		return Reference{}, errors.New("leave out the scheme, as in example.com/app:1.0")
	}
	r := Reference{host: registry.DockerHub, tag: "latest"}
	name, digest, pinned := strings.Cut(s, "@")
	if i := strings.LastIndexByte(name, ':'); i > strings.LastIndexByte(name, '/') {
		name, r.tag = name[:i], name[i+1:]
	}
	if r.tag == "" || len(r.tag) > maxTagLength || strings.Trim(r.tag, alphanumeric+"_.-") != "" || strings.ContainsAny(r.tag[:1], ".-") {
		return r, fmt.Errorf(`a tag is 1 to %d letters, digits, "_", "." or "-", and starts with none of the last two`, maxTagLength)
	}
	if pinned {
		if d, err := v1.NewHash(digest); err != nil || checkDigest(d) != nil {
			return r, errors.New(`a digest is "sha256:" and 64 lower-case hex digits`)
		}
		r.tag, r.digest = "", digest
	}

	r.path = name
	if first, rest, ok := strings.Cut(name, "/"); ok && (strings.ContainsAny(first, ".:") || first == "localhost") {
		if !validHost(first) {
			return r, errors.New("the registry must be a host name or address, with an optional port")
		}
		r.host, r.path = registry.CanonicalHost(first), rest
	}
	if err := checkPath(r.path); err != nil {
		return r, err
	}
	if r.host == registry.DockerHub && !strings.Contains(r.path, "/") {
		r.path = officialPrefix + r.path
	}
	if len(r.host)+len("/")+len(r.path) > maxNameLength {
		return r, fmt.Errorf("registry and repository are longer than %d characters", maxNameLength)
	}
	return r, nil
}

func validHost(host string) bool {
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') {
		if _, err := strconv.ParseUint(host[i+1:], 10, 16); err != nil {
			return false
		}
		host = host[:i]
	}
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		addr, err := netip.ParseAddr(host[1 : len(host)-1])
		return err == nil && addr.Is6() && addr.Zone() == ""
	}
	for label := range strings.SplitSeq(host, ".") {
		if label == "" || strings.Trim(label, alphanumeric+"-") != "" || strings.Trim(label, "-") != label {
			return false
		}
	}
	return true
}

func checkPath(path string) error {
	if path == "" {
		return errors.New("it names no repository")
	}
	if path != strings.ToLower(path) {
		return errors.New("a repository name must be lower case")
	}
	for part := range strings.SplitSeq(path, "/") {
		if !validPathPart(part) {
			return errors.New(`a repository name is letters and digits, joined by "/", ".", "_", "__" or dashes`)
		}
	}
	return nil
}

func validPathPart(part string) bool {
	if part == "" || strings.Trim(part, "._-") != part {
		return false
	}
	for joint := range strings.FieldsFuncSeq(part, func(r rune) bool { return strings.ContainsRune(lowerOrDigit, r) }) {
		if joint != "." && joint != "_" && joint != "__" && strings.Trim(joint, "-") != "" {
			return false
		}
	}
	return true
}

// String returns the canonical form, such as "docker.io/library/redis:latest".
func (r Reference) String() string { return r.host + "/" + r.path + r.suffix() }

// Familiar returns the short form that Docker prints, such as "redis:latest".
func (r Reference) Familiar() string { return r.Repository() + r.suffix() }

// Repository returns the short form without tag or digest, such as "redis".
func (r Reference) Repository() string {
	first, rest, _ := strings.Cut(r.path, "/")
	switch {
	case r.host != registry.DockerHub, strings.Contains(first, "."), first == "localhost":
		return r.host + "/" + r.path
	case first+"/" == officialPrefix && !strings.Contains(rest, "/"):
		return rest
	}
	return r.path
}

// Registry returns the registry's host and port, such as "docker.io".
func (r Reference) Registry() string { return r.host }

// Tag returns the tag, or "" for a reference by digest.
func (r Reference) Tag() string { return r.tag }

// Digest returns the digest, or "" for a reference by tag.
func (r Reference) Digest() string { return r.digest }

// identifier is what a registry is asked for.
func (r Reference) identifier() string { return cmp.Or(r.digest, r.tag) }

func (r Reference) suffix() string {
	if r.digest != "" {
		return "@" + r.digest
	}
	return ":" + r.tag
}
