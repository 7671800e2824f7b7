package image

import (
	"context"
	"fmt"
	"io"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image/internal/registry"
	"yoq/internal/crash"
)

// Pull fetches an image, from a mirror if one has it. Of a multi-platform image
// it stores the chosen platform's manifest, whose digest the result has.
func (l *Lease) Pull(ctx context.Context, ref Reference, opts Options) (*Image, error) {
	p := &pull{lease: l, ref: ref, opts: opts}
	var img *Image
	err := p.try(ctx, func(client *registry.Client, m *manifest) (err error) {
		img, err = p.download(ctx, client, m)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("pull %s: %w", ref.Familiar(), explainDiskError(err))
	}
	return img, nil
}

// Resolve returns what [Lease.Pull] would, but fetches no layer and stores nothing.
func Resolve(ctx context.Context, ref Reference, opts Options) (o Outline, _ error) {
	err := (&pull{ref: ref, opts: opts}).try(ctx, func(client *registry.Client, m *manifest) (err error) {
		config := Blobs(func(ctx context.Context, _ Digest) (io.ReadCloser, error) { return client.Blob(ctx, m.Config, 0), nil })
		if o, err = config.outline(ctx, m); err != nil {
			return err
		}
		return checkPlatform(o.Config, opts)
	})
	if err != nil {
		return o, fmt.Errorf("look up %s: %w", ref.Familiar(), err)
	}
	return o, nil
}

// A pull is the search for one image among a registry and its mirrors.
type pull struct {
	lease    *Lease // Nil if nothing is to be stored.
	ref      Reference
	platform platform
	limits   limits
	opts     Options
}

// try calls use with each endpoint that has the image's manifest, until that succeeds.
func (p *pull) try(ctx context.Context, use func(*registry.Client, *manifest) error) (err error) {
	if p.platform, err = parsePlatform(p.opts.Platform); err != nil {
		return err
	}
	if p.limits, err = limitsFromEnv(); err != nil {
		return err
	}
	endpoints, err := registry.Endpoints(p.ref.host)
	if err != nil {
		return err
	}
	for i, e := range endpoints {
		err = p.from(ctx, e, use)
		if err == nil || ctx.Err() != nil || diskFull(err) || i == len(endpoints)-1 {
			break
		}
		p.opts.warnf("skipping mirror %s: %v", e.Host, err)
	}
	return err
}

func (p *pull) from(ctx context.Context, e registry.Endpoint, use func(*registry.Client, *manifest) error) error {
	client, err := registry.Connect(ctx, e, p.ref.path, registry.Pull)
	if err != nil {
		return err
	}
	defer client.Close()

	m, err := p.resolve(ctx, client)
	if err != nil {
		return err
	}
	crash.Point("pull.manifest")
	return use(client, m)
}

func (p *pull) download(ctx context.Context, client *registry.Client, m *manifest) (*Image, error) {
	src := &downloads{store: p.lease.store, client: client}
	img, err := p.install(ctx, src, m)
	if src.spoilt {
		img, err = p.install(ctx, &downloads{store: p.lease.store, client: client}, m)
	}
	if err != nil {
		return nil, err
	}
	p.lease.store.noteOrigin(m, p.ref)
	return img, nil
}

func (p *pull) resolve(ctx context.Context, client *registry.Client) (*manifest, error) {
	raw, claimed, err := client.Manifest(ctx, p.ref.identifier(), maxJSONSize)
	if err != nil {
		return nil, err
	}
	// Parsed first, as an obsolete manifest has its own way to a digest.
	m, err := parseManifest(raw)
	if err != nil {
		return nil, err
	}
	if p.ref.digest != "" {
		if claimed, err = v1.NewHash(p.ref.digest); err != nil {
			return nil, err
		}
	}
	if claimed.Algorithm == algorithm {
		if err := verify(m.digest, claimed); err != nil {
			return nil, fmt.Errorf("manifest: %w", err)
		}
	}
	return resolve(m, p.platform, func(d Digest) ([]byte, error) {
		raw, _, err := client.Manifest(ctx, d.String(), maxJSONSize)
		return raw, err
	})
}

func (p *pull) install(ctx context.Context, src *downloads, m *manifest) (*Image, error) {
	t, err := p.lease.store.newScratch()
	if err != nil {
		return nil, err
	}
	defer func() { _ = t.Close() }()

	return p.lease.newInstall("pull", src, t, p.limits, p.opts).run(ctx, m)
}
