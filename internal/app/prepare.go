package app

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/manifest"
	"yoq/storage"
)

// needs is what the workloads in a release's scope take from outside.
type needs struct {
	snapshot manifest.Snapshot
	binds    []manifest.Mount
	volumes  []manifest.Volume
	secrets  map[string]bool
	configs  []container.ConfigRef
}

func needsOf(r *Record) needs {
	n, all, mounted := needs{snapshot: r.Snapshot, secrets: map[string]bool{}}, workloadsOf(r.Snapshot), map[string]bool{}
	for _, name := range r.Scope {
		for _, m := range all[name].Volumes {
			if m.Kind == manifest.BindMount {
				n.binds = append(n.binds, m)
			}
			mounted[m.Source] = true
		}
		for _, use := range all[name].Secrets {
			n.secrets[use.Name] = true
		}
		for _, secret := range dnsSecrets(all[name].service) {
			n.secrets[secret] = true
		}
		for _, use := range all[name].Configs {
			if ref := r.configOf(name, use); !slices.Contains(n.configs, ref) {
				n.configs = append(n.configs, ref)
			}
		}
		n.addBuildSecrets(all[name].Build)
	}
	n.volumes = slices.DeleteFunc(slices.Clone(r.Snapshot.Volumes), func(v manifest.Volume) bool { return !mounted[v.Name] })
	return n
}

func (n needs) addBuildSecrets(b *manifest.Build) {
	if b != nil {
		for _, secret := range b.Secrets {
			n.secrets[secret] = true
		}
	}
}

func specOf(v manifest.Volume) storage.Spec {
	return storage.Spec{Driver: string(v.Driver), Path: v.Path, Server: v.Server, Options: v.Options}
}

func volumeOf(app string, v manifest.Volume) Volume {
	labels := map[string]string{container.AppLabel: app}
	maps.Copy(labels, v.Labels)
	return Volume{volumeName(app, v), specOf(v), labels, v.External}
}

// prepare gets all that a release needs, and pins its images. It changes
// nothing that runs, but for the files of secrets that have new values.
func (m *Manager) prepare(ctx context.Context, r *Record, environment map[string]string, o Options) error {
	if m.clustered {
		return m.prepareCluster(ctx, r, o)
	} else if err := m.checkNotPlaced(ctx, r.Snapshot.App); err != nil {
		return err
	}
	n := needsOf(r)
	values, err := n.readSecrets(environment)
	err = errors.Join(err, m.checkCertificates(ctx, r.Snapshot))
	if !o.SkipPreflight {
		err = errors.Join(err, m.preflight(ctx, n), m.checkPorts(ctx, r), m.checkListeners(ctx, r.Snapshot))
	}
	if err != nil {
		return err
	}
	if err := m.pinConfigs(ctx, r); err != nil {
		return err
	}
	if err := m.pinImages(ctx, r, values, o); err != nil {
		return err
	}
	return m.provide(ctx, n, values)
}

// maxSecret is just above what the store takes, which then gives the error.
const maxSecret = 1<<20 + 1

// readSecrets returns the values of the app's own, by their names in it.
func (n needs) readSecrets(environment map[string]string) (_ map[string][]byte, errs error) {
	values := map[string][]byte{}
	for _, s := range n.snapshot.Secrets {
		value, set := environment[s.Variable]
		switch {
		case !n.secrets[s.Name]:
		case s.File == "" && !set:
			errs = errors.Join(errs, fmt.Errorf("secret %s: the variable %s is not set; export it", s.Name, s.Variable))
		case s.File == "":
			values[s.Name] = []byte(value)
		default:
			f, err := os.Open(s.File)
			if err == nil {
				values[s.Name], err = io.ReadAll(io.LimitReader(f, maxSecret))
				_ = f.Close()
			}
			if err != nil {
				errs = errors.Join(errs, fmt.Errorf("secret %s: %w; put its value in that file", s.Name, err))
			}
		}
	}
	return values, errs
}

// preflight finds at once all that is missing from the host.
func (m *Manager) preflight(ctx context.Context, n needs) (errs error) {
	for _, b := range n.binds {
		if _, err := os.Stat(b.Source); err != nil && (!b.Create || !errors.Is(err, fs.ErrNotExist)) {
			errs = errors.Join(errs, fmt.Errorf("mount on %s: %w; create it first", b.Target, err))
		}
	}
	for _, v := range n.volumes {
		var err error
		if v.External {
			_, err = m.engine.Volume(ctx, volumeName(n.snapshot.App, v))
		} else {
			err = m.engine.CheckVolume(specOf(v))
		}
		if err != nil {
			errs = errors.Join(errs, fmt.Errorf("volume %s: %w", v.Name, err))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(n.secrets)) {
		if secretName(n.snapshot, name) == name {
			_, err := m.engine.Secret(ctx, name)
			errs = errors.Join(errs, err)
		}
	}
	for _, ref := range n.configs {
		_, err := m.db.Config(ctx, ref)
		errs = errors.Join(errs, err)
	}
	return errs
}

func (m *Manager) checkPorts(ctx context.Context, r *Record) error {
	members, errs := m.engine.Members(ctx, r.Snapshot.App, "")
	ours := map[uint16]bool{}
	for _, c := range slices.DeleteFunc(members, func(c engine.Container) bool { return c.Status == engine.Stopped }) {
		for _, p := range c.Config.Ports {
			ours[p.Host] = true
		}
	}
	for _, s := range r.Snapshot.Services {
		for _, p := range s.Ports {
			if p.Host == 0 || p.HostLast != 0 || ours[p.Host] || s.Replicas == 0 || !slices.Contains(r.Scope, s.Name) {
				continue
			}
			// Any other trouble is left for the launch to explain.
			switch err := tryPort(p); {
			case errors.Is(err, unix.EADDRINUSE):
				errs = errors.Join(errs, fmt.Errorf("%s: host port %d is in use; stop what has it, or publish another", s.Name, p.Host))
			case errors.Is(err, unix.EACCES):
				errs = errors.Join(errs, fmt.Errorf("%s: host port %d is reserved; "+
					"publish a higher one, or lower the sysctl net.ipv4.ip_unprivileged_port_start", s.Name, p.Host))
			}
		}
	}
	return errs
}

func tryPort(p manifest.Port) (err error) {
	var socket io.Closer
	if addr := netip.AddrPortFrom(p.HostIP, p.Host); p.Protocol == "udp" {
		socket, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
	} else {
		socket, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	}
	if err != nil {
		return err
	}
	return socket.Close()
}

// provide makes the directories and the volumes, and stores the app's own secrets.
func (m *Manager) provide(ctx context.Context, n needs, secrets map[string][]byte) (errs error) {
	app := n.snapshot.App
	for _, b := range n.binds {
		if _, err := os.Lstat(b.Source); b.Create && errors.Is(err, fs.ErrNotExist) {
			errs = errors.Join(errs, os.MkdirAll(b.Source, 0o755))
		}
	}
	for _, v := range n.volumes {
		if !v.External {
			errs = errors.Join(errs, volumeOf(app, v).Define(ctx, m.engine))
		}
	}
	for name, value := range secrets {
		errs = errors.Join(errs, m.engine.SetSecret(ctx, secretName(n.snapshot, name), value))
	}
	return errs
}
