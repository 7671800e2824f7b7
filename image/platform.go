package image

import (
	"fmt"
	"runtime"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/arch"
)

// A platform is a Linux architecture with its variant, in one spelling.
type platform struct{ arch, variant string }

// parsePlatform reads [linux/]arch[/variant]. Empty means the host's.
func parsePlatform(s string) (platform, error) {
	parts := strings.Split(strings.ToLower(s), "/")
	if s == "" || s == "linux" {
		parts = []string{runtime.GOARCH}
	}
	if len(parts) == 1 {
		parts = slices.Insert(parts, 0, "linux")
	}
	if parts[0] != "linux" || len(parts) > 3 || slices.Contains(parts, "") {
		return platform{}, fmt.Errorf("platform %q is not supported; write linux/ARCH[/VARIANT], such as linux/arm64", s)
	}
	return newPlatform(parts[1], strings.Join(parts[2:], "")), nil
}

func newPlatform(name, variant string) platform {
	name, variant = arch.Normalize(name, variant)
	return platform{name, variant}
}

func (p platform) String() string {
	return strings.TrimSuffix("linux/"+p.arch+"/"+p.variant, "/")
}

// choose returns the entry of an index to use for p. One that states no
// platform is a last resort: it may be another index, or suit all.
func (p platform) choose(entries []v1.Descriptor) (v1.Descriptor, error) {
	var offered []string
	for _, e := range entries {
		if e.Platform == nil || e.Platform.OS == "unknown" { // The latter is an attestation.
			continue
		}
		if e.Platform.OS == "linux" && newPlatform(e.Platform.Architecture, e.Platform.Variant) == p {
			return e, nil
		}
		offered = append(offered, e.Platform.String())
	}
	if i := slices.IndexFunc(entries, func(e v1.Descriptor) bool { return e.Platform == nil }); i >= 0 {
		return entries[i], nil
	}
	return v1.Descriptor{}, fmt.Errorf("no image for %s, only for %.300q; choose one with --platform", p, strings.Join(offered, ", "))
}

// checkPlatform refuses an image for another platform if one was asked for. If
// not, it only warns, as an emulator may be installed.
func checkPlatform(config *v1.ConfigFile, opts Options) error {
	want, err := parsePlatform(opts.Platform)
	if err != nil {
		return err
	}
	if config.OS != "" && config.OS != "linux" {
		return fmt.Errorf("the image is for %.40q; only Linux images can be used", config.OS)
	}
	got := newPlatform(config.Architecture, config.Variant)
	switch {
	case got.arch == "" || got.arch == want.arch: // Configs often leave out the variant.
	case opts.Platform != "":
		return fmt.Errorf("the image is for %.40q, not %s; change or drop --platform", got, want)
	default:
		opts.warnf("the image is for %.40q, and this host is %s", got, want)
	}
	return nil
}

// Suits reports whether the image was built for a platform, written as in
// [Options]. It returns an error if that cannot be read.
func (img *Image) Suits(platform string) (bool, error) {
	want, err := parsePlatform(platform)
	if err != nil {
		return false, err
	}
	got := newPlatform(img.Config.Architecture, img.Config.Variant)
	return got.arch == "" || got == want || (got.arch == want.arch && img.Config.Variant == ""), nil
}
