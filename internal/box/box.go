// Package box gives a project's directory a sandbox of its own: one container
// that lasts, with the directory at /work.
//
// All that is known of a box is in its container's row, so the two cannot
// disagree. Whatever is in the directory may have been written by the box.
package box

import (
	"cmp"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"yoq/image"
	"yoq/internal/cgroup"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/inroot"
	"yoq/internal/state"
	"yoq/network"
)

const (
	workDir = "/work"
	// defaultImage is what Yolofiles that name none are written for.
	defaultImage = "fedora:44"
)

// Box is one that may or may not exist.
type Box struct {
	Name string
	// dir is where it would be made.
	dir    string
	engine *engine.Engine
	board  console.Board
}

// Here returns the working directory's box or, unless name is empty, the one of that name.
func Here(e *engine.Engine, name string) (*Box, error) {
	dir, err := os.Getwd()
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil && name == "" {
		return nil, fmt.Errorf("find the working directory: %w; name the box with -n", err)
	}
	name = cmp.Or(name, fmt.Sprintf("cwd-%.5x", sha1.Sum([]byte(dir))))
	return &Box{Name: name, dir: dir, engine: e}, container.CheckName(name)
}

// All lists the boxes' containers by name.
func All(ctx context.Context, e *engine.Engine) ([]engine.Container, error) {
	all, err := e.Containers(ctx)
	all = slices.DeleteFunc(all, func(c engine.Container) bool { return c.Config.Box == nil })
	slices.SortFunc(all, func(a, b engine.Container) int { return strings.Compare(a.Name, b.Name) })
	return all, err
}

// Container returns the box's, or [state.ErrNotFound].
func (b *Box) Container(ctx context.Context) (engine.Container, error) {
	c, err := b.engine.Container(ctx, "/"+b.Name) // So it is not taken for the start of an id.
	if errors.Is(err, state.ErrNotFound) {
		return c, fmt.Errorf("box %s %w; `yoq box` makes it, and `yoq box ls` lists the others", b.Name, state.ErrNotFound)
	} else if err == nil && c.Config.Box == nil {
		return c, fmt.Errorf("%s is a container and no box; choose another name with -n", b.Name)
	}
	return c, err
}

// lock keeps two from making or provisioning the box at once. It comes before the engine's locks.
func (b *Box) lock() (*os.File, error) {
	locks, n := b.engine.Locks("box", b.Name)
	hint := time.AfterFunc(2*time.Second, func() { b.board.Say(b.Name, "waiting for another command to set it up") })
	defer hint.Stop()
	return locks.Take(n)
}

// Request says how to enter a box.
type Request struct {
	Settings
	Provisioning
}

// Ready makes, starts and provisions the box, as far as each is needed.
func (b *Box) Ready(ctx context.Context, req Request) (c engine.Container, _ error) {
	held, err := b.lock()
	if err != nil {
		return c, err
	}
	defer held.Close()
	c, err = b.Container(ctx)
	missing, dir := errors.Is(err, state.ErrNotFound), b.dir
	if err == nil {
		dir = c.Config.Box.Dir
	} else if !missing {
		return c, err
	}
	if err := checkDir(dir); err != nil {
		return c, err
	}
	var file yolofile
	if missing || !req.Skip {
		if file, err = readYolofile(dir, b.board.Warn); err != nil {
			return c, err
		}
	}
	scripts, err := req.scripts(dir, file)
	if err != nil {
		return c, err
	}
	if missing {
		c, err = b.create(ctx, req.Settings, file, nil, image.Digest{})
	} else if err = b.adjust(ctx, c, req.Settings, file); err == nil {
		c, err = b.start(ctx, c)
	}
	if err != nil {
		return c, err
	}
	return c, b.provision(ctx, c, scripts, req.Again)
}

// checkDir is asked at each entry, as a box further up could have put a symlink in the directory's place.
func checkDir(dir string) error {
	if now, err := filepath.EvalSymlinks(dir); err != nil || now != dir || dir == "" {
		return fmt.Errorf("the box's directory %s is gone; put it back, or remove the box with `yoq box rm`", dir)
	}
	home, _ := filepath.EvalSymlinks(os.Getenv("HOME"))
	if inroot.Within(dir, cmp.Or(home, "/")) {
		return fmt.Errorf("a box in %s would have all of your home directory; go to a project's", dir)
	}
	return nil
}

// create uses the stored image from, unless that is zero. A box that cannot start is not kept.
func (b *Box) create(ctx context.Context, s Settings, file yolofile, provisioned map[string]string, from image.Digest) (c engine.Container, _ error) {
	s = s.or(file.Settings).or(Settings{Image: cmp.Or(os.Getenv("YOQ_BOX_IMAGE"), defaultImage), Memory: container.Unlimited, CPUs: new(0.0)})
	config := container.Defaults()
	config.Box = &container.Box{Dir: b.dir, Description: s.Description, Allow: s.Allow, FrontMatter: file.frontMatter, Provisioned: provisioned}
	if s.Backend != container.OwnBackend {
		config.Box.Backend = s.Backend
	}
	config.Image, config.Ports = s.Image, s.Ports
	config.User = "0" // Rootless, root is the user.
	config.WorkDir = workDir
	config.StopSignal = "SIGTERM"
	config.Mounts = []container.Mount{{Type: container.BindMount, Source: b.dir, Target: workDir}}
	config.Capabilities = container.DockerCapabilities()
	config.Limits = container.Limits{Memory: s.Memory, CPUs: *s.CPUs}
	if _, err := b.backend(config.Box); err != nil {
		return c, err
	}
	transfer, done := b.board.Pulling()
	_, err := b.engine.Create(ctx, engine.Request{Name: b.Name, Config: config, Digest: from, Transfer: transfer(s.Image)})
	done()
	if err == nil {
		c, err = b.Container(ctx)
	}
	if err != nil {
		return c, err
	}
	started, err := b.start(ctx, c)
	if _, ok := errors.AsType[*cgroup.UndelegatedError](err); ok {
		err = fmt.Errorf("%w; or do without limits, with --memory 0 --cpus 0", err)
	}
	if err != nil {
		return c, errors.Join(err, b.Remove(ctx, c))
	}
	return started, nil
}

// adjust applies a new allow-list. A flag that cannot take effect is an error, and a Yolofile's key a warning.
func (b *Box) adjust(ctx context.Context, c engine.Container, asked Settings, file yolofile) error {
	const remedy = "`yoq box rm` lets it be made again"
	if names := asked.differences(c.Config); len(names) > 0 {
		return fmt.Errorf("box %s was made with another --%s; %s", b.Name, strings.Join(names, " and --"), remedy)
	}
	if names := file.differences(c.Config); len(names) > 0 && file.frontMatter != c.Config.Box.FrontMatter { // or a flag overrode it
		b.board.Warn(fmt.Sprintf("box %s keeps the %s that it was made with, not the Yolofile's; %s", b.Name, strings.Join(names, " and "), remedy))
	}
	if asked.Allow == nil {
		return nil
	}
	return b.engine.UpdateBox(ctx, c.ID, func(box *container.Box) { box.Allow = asked.Allow })
}

func (b *Box) start(ctx context.Context, c engine.Container) (_ engine.Container, err error) {
	switch {
	case c.Status == engine.Paused:
		err = b.engine.Unpause(ctx, c.ID)
	case c.Status != engine.Running || c.Desired != state.Running:
		if err = b.engine.StartAfter(ctx, c.ID, nil); err == nil {
			c, err = b.engine.Container(ctx, c.ID)
		}
	}
	if err != nil {
		return c, err
	}
	backend, err := b.backend(c.Config.Box)
	if err != nil {
		return c, err
	}
	return c, backend.ready(ctx, c)
}

// withProfile gives a command what provisioners have put in /etc/profile.d. A login shell would also reset the image's PATH.
const withProfile = `for f in /etc/profile.d/*.sh; do [ -r "$f" ] && command . "$f"; done </dev/null >/dev/null 2>&1; `

// Run runs a command in a box that is ready, or with none a shell, on our own streams. It returns the exit status.
func (b *Box) Run(ctx context.Context, c engine.Container, args []string, terminal bool) (int, error) {
	script := `exec "$@"`
	if len(args) == 0 {
		script = `command -v bash >/dev/null && exec bash; exec sh`
	}
	return b.run(ctx, c, command{args: append([]string{"/bin/sh", "-c", withProfile + script, "box"}, args...), terminal: terminal})
}

// Stop keeps the box's files.
func (b *Box) Stop(ctx context.Context, c engine.Container) error {
	b.release(ctx, c)
	return b.engine.Stop(ctx, c.ID, nil)
}

// Remove leaves only the project's directory.
func (b *Box) Remove(ctx context.Context, c engine.Container) error {
	b.release(ctx, c)
	return b.engine.Remove(ctx, c.ID, engine.RemoveOptions{Force: true, Volumes: true})
}

// Prune removes the boxes whose directories are gone and, with stopped, those that do not run. It returns their names.
func Prune(ctx context.Context, e *engine.Engine, stopped bool) (removed []string, _ error) {
	boxes, errs := All(ctx, e)
	for _, c := range boxes {
		if _, err := os.Lstat(c.Config.Box.Dir); !errors.Is(err, fs.ErrNotExist) && (!stopped || c.Active()) {
			continue
		}
		if err := (&Box{Name: c.Name, engine: e}).Remove(ctx, c); err != nil {
			errs = errors.Join(errs, err)
		} else {
			removed = append(removed, c.Name)
		}
	}
	return removed, errs
}

// Blocked lists what a running box has tried in vain to reach.
func (b *Box) Blocked(c engine.Container) ([]network.PairTraffic, error) {
	if !c.Addr.IsValid() {
		return nil, nil
	}
	metrics, err := b.engine.Metrics(c.ID)
	return slices.DeleteFunc(metrics.Pairs, func(p network.PairTraffic) bool { return p.Denied == 0 || !strings.EqualFold(p.From, c.Name) }), err
}
