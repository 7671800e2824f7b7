package engine

import (
	"context"
	"fmt"
	"slices"

	"yoq/internal/container"
	"yoq/internal/state"
)

// MaxConfigSize bounds a version of a config.
const MaxConfigSize = 1 << 20

// SetConfig stores a version of a config. When it returns, the running containers
// that follow the latest have it and their signal, and it would outlast a power cut.
func (e *Engine) SetConfig(ctx context.Context, name string, content []byte) (ref container.ConfigRef, err error) {
	if err := container.CheckConfigName(name); err != nil {
		return ref, err
	}
	if len(content) > MaxConfigSize {
		return ref, fmt.Errorf("the content for config %s is larger than 1 MiB; put it in a volume or the image", name)
	}
	follows := func(c state.Container) bool {
		return slices.ContainsFunc(c.Config.Configs, func(f container.ConfigFile) bool { return f.ConfigRef == container.ConfigRef{Name: name} })
	}
	err = e.changeFiles(ctx, follows, func() (err error) {
		ref, err = e.db.AddConfig(ctx, name, content)
		return err
	})
	return ref, err
}

// RemoveConfig deletes NAME with all its versions, or NAME@VERSION, and returns which it was.
func (e *Engine) RemoveConfig(ctx context.Context, text string) (container.ConfigRef, error) {
	ref, err := container.ParseConfigRef(text)
	if err == nil && ref.Version == 0 && text != ref.Name { // "@latest" must not mean all.
		var latest state.Config
		latest, err = e.db.Config(ctx, ref)
		ref = latest.ConfigRef
	}
	if err != nil {
		return ref, err
	}
	return ref, e.db.DeleteConfig(ctx, ref)
}
