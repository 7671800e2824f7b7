// Package engine is the one launch path. It joins images, the runtime and the
// network into containers, and keeps each in the state that its row asks for.
//
// There is no daemon. Any process may be killed at any point, so every change
// can be finished or undone by whoever comes next: see [Engine.Recover].
//
// Locks are taken in this order:
//
//  1. a container's, held while it changes state;
//  2. the GPUs', held while they are given out; a volume's, held while it is filled;
//  3. the rules', held from reading them until the registry has them; or the
//     files', held from reading secrets until a container has them, and
//     then the key's, held while a restore replaces it;
//  4. the runtime directory's, held while a keeper starts or leaves;
//  5. the image store's and the address registry's;
//  6. SQLite's.
package engine

import (
	"context"
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"

	"yoq/build"
	"yoq/image"
	"yoq/internal/certs"
	"yoq/internal/keeper"
	"yoq/internal/lock"
	"yoq/internal/rundir"
	"yoq/internal/state"
	"yoq/internal/userns"
	"yoq/network"
)

// Engine manages the containers, images and volumes of one state directory.
type Engine struct {
	home      string
	run       rundir.Dir
	db        *state.DB
	store     *image.Store
	builds    *build.Cache
	addresses *network.Registry
	keeper    keeper.Client
	certs     *certs.Store
	probes    probeTally
	placed    func() []state.Container // only in an [Engine.Replica]
}

// Enter prepares the process for [Open]. For an ordinary user it may execute
// the program afresh, so it must come before anything that has an effect.
func Enter() error {
	unix.Umask(0o022) // What we make must not depend on the caller's.
	run, err := rundir.Open()
	if err != nil {
		return err
	}
	return keeper.Client{Dir: run}.Enter()
}

// Open opens the state directory home, making it if need be.
func Open(ctx context.Context, home string) (_ *Engine, err error) {
	e := new(Engine)
	if e.home, err = rundir.Private(home, "yoq.db"); err != nil {
		return nil, fmt.Errorf("state directory: %w; set YOQ_HOME to a new directory, or a private one of your own", err)
	}
	if e.run, err = rundir.Open(); err != nil {
		return nil, err
	}
	if userns.Rootless() {
		if err := e.run.Enlist(); err != nil {
			return nil, err
		}
	}
	if err := e.pairDirectories(); err != nil {
		return nil, err
	}
	e.keeper = keeper.Client{Dir: e.run}
	e.builds = build.OpenCache(e.home)
	if e.addresses, err = network.OpenRegistry(e.run.Network()); err != nil {
		return nil, err
	}
	if e.store, err = image.Open(e.home); err != nil {
		return nil, err
	}
	if e.db, err = state.Open(ctx, e.home); err != nil {
		return nil, err
	}
	e.certs = certs.New(e)
	return e, nil
}

// Dir is the state directory.
func (e *Engine) Dir() string { return e.home }

// DB is for the layers above, which keep their own tables in it.
func (e *Engine) DB() *state.DB { return e.db }

// Locks returns the table of locks, and the number in it of one for this state directory.
func (e *Engine) Locks(kind, name string) (lock.Table, int64) {
	return e.run.Locks(), lock.Number(kind, e.home+"\x00"+name)
}

// StateFile names a file in the state directory.
func (e *Engine) StateFile(name string) string { return filepath.Join(e.home, name) }

// RuntimeFile names a file in the runtime directory that is this state directory's own.
func (e *Engine) RuntimeFile(kind string) string {
	return filepath.Join(string(e.run), fmt.Sprintf("%s.%x", kind, lock.Number(kind, e.home)))
}

// ContainerFile names a file that goes when the container is removed, and is out of its reach.
func (e *Engine) ContainerFile(id, name string) string {
	return filepath.Join(e.containerDir(id), name)
}

// RunFile names one that goes when it stops.
func (e *Engine) RunFile(id, name string) string { return filepath.Join(e.run.Container(id), name) }

// containerDir holds a container's writable layer and log.
func containerDir(home, id string) string { return filepath.Join(home, "containers", id) }

func (e *Engine) containerDir(id string) string { return containerDir(e.home, id) }
func (e *Engine) upperDir(id string) string     { return filepath.Join(e.containerDir(id), "upper") }
func (e *Engine) workDir(id string) string      { return filepath.Join(e.containerDir(id), "work") }
func (e *Engine) cacheDir() string              { return filepath.Join(e.home, "cache") }

func containerLock(id string) int64 { return lock.Number("container", id) }

// locked calls change with the container locked, and its row as it is once
// whatever was overdue has been done.
func (e *Engine) locked(ctx context.Context, id string, change func(*state.Container) error) error {
	held, err := e.run.Locks().Take(containerLock(id))
	if err != nil {
		return err
	}
	defer held.Close()
	c, err := e.settle(ctx, id)
	if err != nil {
		return err
	}
	return change(&c)
}

// lockedRef is locked for a container as a user names it.
func (e *Engine) lockedRef(ctx context.Context, ref string, change func(*state.Container) error) error {
	c, err := e.db.FindContainer(ctx, ref)
	if err != nil {
		return err
	}
	return e.locked(ctx, c.ID, change)
}
