package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path"
	"slices"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/container"
	"yoq/internal/gpu"
	"yoq/manifest"
	"yoq/network"
)

// A template makes the containers of one workload in one release.
type template struct {
	workload
	image   v1.Config
	request Replica
	role    container.Role
	// anonymous are the targets at which it gets volumes of its own.
	anonymous []string
}

func (m *Manager) template(ctx context.Context, r Release, t translator, w workload) (*template, error) {
	tmpl := &template{workload: w}
	if pin := r.Images[w.Name]; pin != "" { // or a directory stands for the image
		var err error
		if tmpl.request.Digest, err = v1.NewHash(pin); err != nil {
			return nil, err
		}
		_, tmpl.image, err = m.site.Pin(ctx, tmpl.request.Request)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%s: the image %s, as release %s had it, is gone; `yoq up` makes a new release", w.Name, w.Image, r.ID)
		} else if err != nil {
			return nil, err
		}
	}
	config, err := t.config(w, tmpl.image, r.Record)
	if err != nil {
		return nil, err
	}
	tmpl.role = container.Role{App: t.App, Kind: w.kind, Name: w.Name, Release: r.ID}
	identity := config
	identity.Image, identity.Role = cmp.Or(r.Images[w.Name], w.Image), &container.Role{Kind: w.kind}
	if w.mesh != nil {
		identity.Env = append(slices.Clip(identity.Env), fmt.Sprint(*w.mesh))
	}
	tmpl.role.Hash = hashOf(identity)
	t.situate(&config, w)
	tmpl.request.Config = config
	t.addNeeds(&tmpl.request, w)

	for target := range tmpl.image.Volumes {
		tmpl.anonymous = append(tmpl.anonymous, path.Join("/", target))
	}
	for _, mount := range config.Mounts {
		tmpl.anonymous = slices.DeleteFunc(tmpl.anonymous, func(target string) bool { return target == mount.Target })
		if mount.Type == container.VolumeMount && mount.Source == "" {
			tmpl.anonymous = append(tmpl.anonymous, mount.Target)
		}
	}
	return tmpl, nil
}

// replica asks for a container. It inherits the anonymous volumes of the one
// that it replaces, since that is where a database's files are by default.
func (t *template) replica(number int, stage container.Stage, paused bool, old container.Config) Replica {
	req, role := t.request, t.role
	req.Anonymous = t.anonymous
	role.Replica, role.Stage, role.Paused = number, stage, paused
	name := t.containerName(role.App, number)
	req.Name = stagedName(name, stage)
	req.Config.Role, req.Config.Hostname = &role, cmp.Or(t.Hostname, name)
	req.Config.Mounts = slices.Clone(req.Config.Mounts)
	for _, inherited := range old.Mounts {
		if !inherited.Anonymous || !slices.Contains(t.anonymous, inherited.Target) {
			continue
		}
		if i := slices.IndexFunc(req.Config.Mounts, func(m container.Mount) bool { return m.Target == inherited.Target }); i >= 0 {
			req.Config.Mounts[i].Source, req.Config.Mounts[i].Anonymous = inherited.Source, true
		} else {
			req.Config.Mounts = append(req.Config.Mounts, inherited)
		}
	}
	return req
}

// excludes reports whether old must stop before its replacement starts.
func (t *template) excludes(old container.Config) bool {
	now := t.request.Config
	if portsClash(old, now) || old.Network == container.HostNetwork && now.Network == container.HostNetwork {
		return true
	}
	if order := t.service.Rollout.Order; order != "" {
		return order == manifest.StopFirst
	}
	// Replicas share their named volumes anyway, but a lone one may be a database.
	return t.ContainerName != "" || gpusClash(old, now) || slices.ContainsFunc(old.Mounts, func(was container.Mount) bool {
		named := t.service.Replicas == 1 && slices.ContainsFunc(now.Mounts, func(m container.Mount) bool { return m.Source == was.Source })
		return was.Type == container.VolumeMount && !was.ReadOnly && (named || was.Anonymous && slices.Contains(t.anonymous, was.Target))
	})
}

// gpusClash reports whether one container may need the very GPUs that the other has.
func gpusClash(a, b container.Config) bool {
	return a.GPUs != nil && b.GPUs != nil && (a.GPUs.Share == gpu.Exclusive || a.GPUs.Share != b.GPUs.Share)
}

// portsClash reports whether two containers ask for a host port that they cannot share.
func portsClash(a, b container.Config) bool {
	return slices.ContainsFunc(a.Ports, func(p network.Port) bool {
		return slices.ContainsFunc(b.Ports, func(q network.Port) bool {
			same := p.Host != 0 && p.Host == q.Host && p.Protocol == q.Protocol
			return same && overlap(p.HostIP, q.HostIP) && (a.PortGroup != b.PortGroup || p.HostIP != q.HostIP || p.HostLast != q.HostLast)
		})
	})
}

// overlap reports whether two addresses to listen on have one in common.
func overlap(a, b netip.Addr) bool {
	return a == b || !a.IsValid() || !b.IsValid() || a.IsUnspecified() || b.IsUnspecified()
}
