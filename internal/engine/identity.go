package engine

import (
	"context"
	"errors"
	"time"

	"yoq/internal/certs"
	"yoq/internal/container"
	"yoq/internal/handout"
	"yoq/internal/state"
	"yoq/internal/wait"
)

// Certs returns the state directory's certificates.
func (e *Engine) Certs() *certs.Store { return e.certs }

// ServiceOf returns whose certificate a container has, if any.
func ServiceOf(config container.Config) (_ certs.Service, has bool) {
	if config.Peer == container.NoPeer || config.Role == nil {
		return certs.Service{}, false
	}
	return certs.Service{App: config.Role.App, Name: config.Role.Name}, true
}

// identityFiles issues a certificate if one is due, as after a long time switched off.
func (e *Engine) identityFiles(ctx context.Context, config container.Config) ([]handout.File, error) {
	service, has := ServiceOf(config)
	if !has {
		return nil, nil
	}
	if err := e.certs.Issue(ctx, service, false); err != nil {
		return nil, err
	}
	identity, authority, err := e.certs.Files(ctx, service)
	return []handout.File{{Target: container.IdentityFile, Content: identity}, {Target: container.AuthorityFile, Content: authority}}, err
}

func hasIdentity(service certs.Service) func(state.Container) bool {
	return func(c state.Container) bool {
		theirs, _ := ServiceOf(c.Config)
		return theirs == service
	}
}

// RotateIdentity gives a service a new certificate, also in its running containers, and records the outcome.
func (e *Engine) RotateIdentity(ctx context.Context, service certs.Service) error {
	err := e.changeFiles(ctx, hasIdentity(service), func() error { return e.certs.Issue(ctx, service, true) })
	if err != nil && ctx.Err() == nil {
		err = errors.Join(err, e.db.NoteRotation(ctx, service.String(), err.Error()))
	}
	return err
}

// KeepIdentity rotates a service's certificate whenever it is due, until ctx ends.
func (e *Engine) KeepIdentity(ctx context.Context, service certs.Service, report func(error)) error {
	for failed := false; ; {
		if due, err := e.certs.Due(ctx, service); due || failed || err != nil {
			err := e.RotateIdentity(ctx, service)
			failed = err != nil
			if failed && ctx.Err() == nil {
				report(err)
			}
		}
		if wait.For(ctx, 10*time.Minute) != nil {
			return nil
		}
	}
}

// ResetAuthority forgets the internal authority, the services' certificates and
// the ACME accounts, which needs no key. Running containers get new files.
func (e *Engine) ResetAuthority(ctx context.Context) error {
	has := func(c state.Container) bool { return c.Config.Peer != container.NoPeer }
	return e.changeFiles(ctx, has, func() error { return e.db.DeleteOwnCredentials(ctx) })
}
