package view

import (
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/engine"
)

// Filters maps each key of --filter to a function that parses its value.
type Filters[T any] map[string]func(value string) (keep func(T) bool, err error)

// Apply keeps the items that match. As in Docker, an item must match some value
// of every key, and all of the labels.
func (f Filters[T]) Apply(conditions []string, items []T) ([]T, error) {
	alternatives := map[string][]func(T) bool{}
	for _, condition := range conditions {
		key, value, ok := strings.Cut(condition, "=")
		if !ok || f[key] == nil {
			return nil, fmt.Errorf("bad filter %q; write key=value, where key is one of %s", condition, strings.Join(slices.Sorted(maps.Keys(f)), ", "))
		}
		keep, err := f[key](value)
		if err != nil {
			return nil, fmt.Errorf("bad filter %q: %w", condition, err)
		}
		if key == "label" {
			key = condition
		}
		alternatives[key] = append(alternatives[key], keep)
	}
	return slices.DeleteFunc(items, func(item T) bool {
		for _, some := range alternatives {
			if !slices.ContainsFunc(some, func(keep func(T) bool) bool { return keep(item) }) {
				return true
			}
		}
		return false
	}), nil
}

func byLabel[T any](labels func(T) map[string]string) func(string) (func(T) bool, error) {
	return func(value string) (func(T) bool, error) {
		key, want, exact := strings.Cut(value, "=")
		return func(item T) bool {
			got, ok := labels(item)[key]
			return ok && (!exact || got == want)
		}, nil
	}
}

func byBool[T any](get func(T) bool) func(string) (func(T) bool, error) {
	return func(value string) (func(T) bool, error) {
		want, err := strconv.ParseBool(value)
		if err != nil {
			return nil, fmt.Errorf("want true or false, not %q", value)
		}
		return func(item T) bool { return get(item) == want }, nil
	}
}

func byPattern[T any](texts func(T) []string) func(string) (func(T) bool, error) {
	return func(value string) (func(T) bool, error) {
		pattern, err := regexp.Compile(value)
		return func(item T) bool { return slices.ContainsFunc(texts(item), pattern.MatchString) }, err
	}
}

// ContainerFilters are the filters of `ps`. digestOf finds an image's manifest.
func ContainerFilters(digestOf func(image string) string) Filters[engine.Container] {
	type keep = func(engine.Container) bool
	return Filters[engine.Container]{
		"label": byLabel(func(c engine.Container) map[string]string { return c.Config.Labels }),
		// Docker's names start with a slash, and patterns often allow for it.
		"name": byPattern(func(c engine.Container) []string { return []string{c.Name, "/" + c.Name} }),
		"id": func(prefix string) (keep, error) {
			return func(c engine.Container) bool { return strings.HasPrefix(c.ID, prefix) }, nil
		},
		"status": func(want string) (keep, error) {
			if known := []string{"created", "running", "paused", "restarting", "exited", "stopped", "dead"}; !slices.Contains(known, want) {
				return nil, fmt.Errorf("use one of %s", strings.Join(known, ", "))
			}
			return func(c engine.Container) bool { return string(c.Status) == want || dockerState(c.Status) == want }, nil
		},
		"exited": func(value string) (keep, error) {
			code, err := strconv.Atoi(value)
			return func(c engine.Container) bool { return c.Status == engine.Stopped && c.ExitCode == code }, err
		},
		"ancestor": func(name string) (keep, error) {
			digest := digestOf(name)
			return func(c engine.Container) bool { return c.Config.Image == name || digest != "" && c.Image == digest }, nil
		},
		"volume": func(name string) (keep, error) {
			return func(c engine.Container) bool {
				return slices.ContainsFunc(c.Config.Mounts, func(m container.Mount) bool { return m.Source == name || m.Target == name })
			}, nil
		},
		"network": func(mode string) (keep, error) {
			return func(c engine.Container) bool { return string(c.Config.Network) == mode }, nil
		},
	}
}

// ImageFilters are the filters of `images`.
func ImageFilters() Filters[engine.NamedImage] {
	return Filters[engine.NamedImage]{
		"label":    byLabel(func(n engine.NamedImage) map[string]string { return n.Config.Config.Labels }),
		"dangling": byBool(func(n engine.NamedImage) bool { return n.Ref == nil }),
		"reference": func(pattern string) (func(engine.NamedImage) bool, error) {
			_, err := path.Match(pattern, "")
			return func(n engine.NamedImage) bool { return n.Ref != nil && matchesReference(pattern, *n.Ref) }, err
		},
	}
}

func matchesReference(pattern string, ref image.Reference) bool {
	return slices.ContainsFunc([]string{ref.Repository(), ref.Familiar(), ref.String()}, func(name string) bool {
		matched, _ := path.Match(pattern, name)
		return matched
	})
}

// VolumeFilters are the filters of `volume ls`.
func VolumeFilters() Filters[Volume] {
	return Filters[Volume]{
		"label":    byLabel(func(v Volume) map[string]string { return v.Labels }),
		"name":     byPattern(func(v Volume) []string { return []string{v.Name} }),
		"driver":   byPattern(func(v Volume) []string { return []string{v.Driver} }),
		"dangling": byBool(func(v Volume) bool { return len(v.Containers) == 0 }),
	}
}
