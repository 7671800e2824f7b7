package main

import (
	"runtime"
	"slices"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"golang.org/x/sync/errgroup"
)

// basePackages, with what they depend on, make the debian image.
var basePackages = []string{"bash", "coreutils", "curl", "dash", "findutils", "grep", "libc-bin", "sed"}

// applications are debian plus a layer for each further package they need.
var applications = []struct {
	name, pkg string
	command   []string
}{
	{"nginx", "nginx", []string{"nginx", "-g", "daemon off;"}},
	{"python", "python3", []string{"python3"}},
	{"redis", "redis-server", []string{"redis-server", "--protected-mode", "no"}},
}

type image struct {
	name    string
	command []string
	layers  []v1.Layer
}

func buildImages(work string) ([]image, error) {
	busybox, err := busyboxLayer(work)
	if err != nil {
		return nil, err
	}
	base, err := fetchWithDependencies(work, basePackages...)
	if err != nil {
		return nil, err
	}
	debian, err := debianLayer(work, base)
	if err != nil {
		return nil, err
	}
	images := []image{
		{"busybox", []string{"sh"}, []v1.Layer{busybox}},
		{"debian", []string{"bash"}, []v1.Layer{debian}},
	}

	for _, app := range applications {
		debs, err := fetchWithDependencies(work, app.pkg)
		if err != nil {
			return nil, err
		}
		debs = slices.DeleteFunc(debs, func(d deb) bool { return slices.Contains(base, d) })
		layers := make([]v1.Layer, len(debs))
		var group errgroup.Group
		group.SetLimit(runtime.NumCPU())
		for i, d := range debs {
			group.Go(func() (err error) {
				layers[i], err = writeLayer(work, func(l *layer) error { return l.addPackage(d) })
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
		images = append(images, image{app.name, app.command, slices.Insert(layers, 0, debian)})
	}
	return images, nil
}

func (i image) assemble() (v1.Image, error) {
	blank := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	configured, err := mutate.ConfigFile(blank, &v1.ConfigFile{
		OS:           "linux",
		Architecture: runtime.GOARCH,
		Created:      v1.Time{Time: time.Now().UTC()},
		RootFS:       v1.RootFS{Type: "layers"},
		Config: v1.Config{
			Cmd: i.command,
			Env: []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"},
		},
	})
	if err != nil {
		return nil, err
	}
	return mutate.AppendLayers(configured, i.layers...)
}
