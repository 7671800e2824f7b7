// Package build makes an image from a Dockerfile or a TOML build file.
//
// A step is cached by what it depends on, not by where it stands, and is never
// reused if any of that differs; file times do not count. Each step's result is
// stored as soon as it is made. Any number of builds may share a [Cache], and
// any may be killed.
package build

import (
	"context"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"yoq/image"
)

// Request says what to build. Only Context is required.
type Request struct {
	// Context is the directory that COPY and ADD read from.
	Context string
	// File is the build file; by default the context's Dockerfile or build.toml.
	File string
	// Format is "dockerfile" or "toml"; by default the file's name tells.
	Format string
	// Target is the stage to build; by default the last.
	Target string
	// Platform is the image's, as "os/arch[/variant]"; by default the host's.
	Platform string
	// Network is that of a RUN with no --network: "bridge" (the default), "none" or "host".
	Network string

	Args, Labels map[string]string
	// Contexts maps a name to a directory, or to "docker-image://" and a reference.
	Contexts map[string]string
	// Secrets maps an id to its value, and SSH an id to an agent's socket.
	Secrets map[string][]byte
	SSH     map[string]string

	NoCache bool
	// StrictCache keys a RUN by all of its stage's files, not only those that it looked at.
	StrictCache bool

	CacheFrom []CacheLocation
	CacheTo   []CacheLocation
	// Files are each passed the image's files as a tar stream.
	Files []func(io.Reader) error

	// Progress is told of each step. It is never called twice at once.
	Progress func(Event)
}

// Backend is what a build needs of a container engine.
type Backend interface {
	// Image returns a base image, which stays for as long as the build's lease.
	Image(ctx context.Context, name, platform string, warn func(string)) (*image.Image, error)
	// Run runs a command to its end, and fails unless its status is 0.
	Run(ctx context.Context, command Command) error
}

// builder is one build.
type builder struct {
	Request
	backend Backend
	lease   *image.Lease
	cache   *Cache
	scratch *scratch
	file    *file
	epoch   *time.Time
	globals map[string]string // the arguments that FROM sees

	stages  []func() (*snapshot, error) // each built once, when first asked for
	running sync.WaitGroup
	sources memo[*snapshot]
	results memo[result]

	steps    atomic.Int32
	mu       sync.Mutex // guards Progress, and the rest
	used     map[string]result
	mounts   map[string]bool
	declared map[string]bool
	warned   sync.Map // of texts
}

// Build builds an image and stores it. It stays for as long as lease. If only
// the export of the cache fails, the image is returned with the error.
func Build(ctx context.Context, backend Backend, lease *image.Lease, cache *Cache, req Request) (*image.Image, error) {
	b := &builder{
		Request: req, backend: backend, lease: lease, cache: cache,
		used: map[string]result{}, mounts: map[string]bool{}, declared: map[string]bool{},
	}
	target, err := b.readRequest()
	if err != nil {
		return nil, err
	}
	if b.scratch, err = cache.newScratch(); err != nil {
		return nil, err
	}
	defer b.scratch.remove()
	for _, from := range req.CacheFrom {
		err := b.step("", "import the cache from "+from.String(), func(*step) error { return b.importCache(ctx, from) })
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if err != nil { // A first build has no cache to take, and any can do without.
			b.warn(fmt.Sprintf("building without the cache from %s: %v", from, err))
		}
	}

	built, err := b.buildStages(ctx, target)
	if err != nil {
		return nil, err
	}
	b.warnOfUnusedArgs()
	var img *image.Image
	err = b.step("", "store the image", func(*step) (err error) {
		if img, err = b.store(ctx, built); err != nil {
			return err
		}
		for _, read := range req.Files {
			if err := built.export(ctx, b.epoch, read); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, to := range req.CacheTo {
		if err := b.step("", "export the cache to "+to.String(), func(*step) error { return b.exportCache(ctx, to) }); err != nil {
			return img, err
		}
	}
	return img, nil
}

// readRequest parses the build file and fills in the defaults. It returns the stage to build.
func (b *builder) readRequest() (target int, err error) {
	if b.file, err = readFile(&b.Request); err != nil {
		return 0, err
	}
	if target, err = b.file.target(b.Target); err != nil {
		return 0, err
	}
	if err := b.setGlobals(target); err != nil {
		return 0, err
	}
	if b.Network == "" || b.Network == "default" {
		b.Network = "bridge"
	}
	b.Platform, err = normalizePlatform(b.Platform)
	return target, err
}

// buildStages builds the target and what it needs. The first failure ends the
// other stages, and is the one reported.
func (b *builder) buildStages(parent context.Context, target int) (*snapshot, error) {
	ctx, fail := context.WithCancelCause(parent)
	defer b.running.Wait()
	defer fail(nil)
	for i := range b.file.stages {
		b.stages = append(b.stages, sync.OnceValues(func() (*snapshot, error) {
			built, err := b.buildStage(ctx, i)
			if err != nil {
				fail(err)
			}
			return built, err
		}))
	}
	built, err := b.stages[target]()
	if err != nil {
		return nil, context.Cause(ctx)
	}
	return built, nil
}

// memo computes each key's value once.
type memo[T any] struct {
	mu     sync.Mutex
	values map[string]func() (T, error)
}

func (m *memo[T]) get(key string, compute func() (T, error)) (T, error) {
	m.mu.Lock()
	if m.values == nil {
		m.values = map[string]func() (T, error){}
	}
	if m.values[key] == nil {
		m.values[key] = sync.OnceValues(compute)
	}
	value := m.values[key]
	m.mu.Unlock()
	return value()
}
