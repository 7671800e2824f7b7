package engine

import (
	"context"
	"errors"
	"io/fs"

	"yoq/image"
	"yoq/internal/certs"
	"yoq/internal/state"
	"yoq/network"
)

// Replica returns an engine that keeps a cluster's secrets, configs, policies and
// certificates in db, with the key in home. It runs nothing: the nodes do, and
// placed lists their containers.
func (e *Engine) Replica(home string, db *state.DB, placed func() []state.Container) *Engine {
	r := &Engine{home: home, run: e.run, db: db, store: e.store, builds: e.builds, addresses: e.addresses, keeper: e.keeper, placed: placed}
	r.certs = certs.New(r)
	return r
}

// ruled lists the containers that a rule would be for.
func (e *Engine) ruled(ctx context.Context) ([]state.Container, error) {
	if e.placed != nil {
		return e.placed(), nil
	}
	return e.db.Containers(ctx)
}

// Registry is for a cluster's agent, which keeps the other hosts' part of it.
func (e *Engine) Registry() *network.Registry { return e.addresses }

// FollowCluster puts that part in force.
func (e *Engine) FollowCluster() error { return e.keeper.Follow() }

// Lease keeps the images that are read or written through it, until it is closed.
func (e *Engine) Lease() (*image.Lease, error) { return e.store.Lease() }

// Fetch gets an image from elsewhere than a registry, unless it is here.
func (e *Engine) Fetch(ctx context.Context, digest image.Digest, from image.Blobs) error {
	lease, err := e.store.Lease()
	if err != nil {
		return err
	}
	defer lease.Close()
	if _, err = lease.Image(digest); errors.Is(err, fs.ErrNotExist) {
		_, err = lease.Fetch(ctx, digest, from, image.Options{})
	}
	return err
}

// Borrow stores a service's certificate from its cluster, also in its running containers.
func (e *Engine) Borrow(ctx context.Context, service certs.Service, loan certs.Loan) error {
	return e.changeFiles(ctx, hasIdentity(service), func() error { return e.certs.Borrow(ctx, service, loan) })
}
