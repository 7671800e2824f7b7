package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/state"
	"yoq/internal/userns"
	"yoq/network"
	"yoq/runtime"
)

// Request asks for a new container. What Config leaves empty comes from the
// image; a nil Entrypoint does, and an empty one clears the image's.
type Request struct {
	// ID is chosen unless it is given.
	ID, Name string
	Config   container.Config
	// Digest, if set, is the stored image to use, whatever Config's name means by now.
	Digest   image.Digest
	Pull     PullPolicy
	Transfer image.Options
}

// Create makes a container and does not start it. It returns the id.
func (e *Engine) Create(ctx context.Context, req Request) (string, error) {
	var id string
	err := e.create(ctx, req, state.Created, func(c *state.Container, _ *image.Image) error {
		id = c.ID
		return nil
	})
	return id, err
}

// Prepare does work that the process's first [Engine.Run] would otherwise do, for a caller
// that has an idle core. encoding/json takes longer to learn a type than to write a value of it.
func Prepare() {
	_, _ = json.Marshal(struct {
		Manifest  v1.Manifest
		Image     v1.ConfigFile
		Container container.Config
		Endpoint  network.Endpoint
	}{})
}

// Run makes a container and starts it. If it does not start, nothing is left.
func (e *Engine) Run(ctx context.Context, req Request, console Console) (*Attachment, error) {
	go runtime.Prepare()
	var attachment *Attachment
	err := e.create(ctx, req, state.Running, func(c *state.Container, img *image.Image) (err error) {
		if attachment, err = e.launch(ctx, c, img, console); err != nil {
			return errors.Join(err, e.remove(context.WithoutCancel(ctx), c, true))
		}
		return nil
	})
	return attachment, err
}

// create stores a new container, and calls next while it is still locked.
func (e *Engine) create(ctx context.Context, req Request, desired state.Desired, next func(*state.Container, *image.Image) error) error {
	c := state.Container{ID: cmp.Or(req.ID, RandomHex(6)), Config: req.Config, Desired: desired}
	c.Name = cmp.Or(req.Name, c.ID)
	if err := cmp.Or(c.Config.CheckName(c.Name), c.Config.Validate()); err != nil {
		return err
	}
	// Checked again at each start, but a refusal should come before a long pull.
	if _, err := e.checkMounts(c.Config.Mounts); err != nil {
		return err
	}
	if err := e.checkHandout(ctx, c.Config); err != nil {
		return err
	}

	lease, err := e.store.Lease()
	if err != nil {
		return err
	}
	defer lease.Close()
	var img *image.Image
	var defaults v1.Config
	if container.IsPath(c.Config.Image) {
		c.Config.Rootfs, err = resolveRootfs(c.Config.Image)
	} else if img, err = e.imageFor(ctx, lease, req); err == nil {
		c.Image, defaults = img.Digest.String(), img.Config.Config
	}
	if err != nil {
		return err
	}
	if err := applyImage(&c, defaults); err != nil {
		return err
	}

	if warning := pitfall(c.Config); warning != "" && req.Transfer.Warn != nil {
		req.Transfer.Warn(warning)
	}

	held, err := e.run.Locks().Take(containerLock(c.ID))
	if err != nil {
		return err
	}
	defer held.Close()
	c.Created = time.Now()
	if desired == state.Running {
		c.Started = c.Created
	}
	volumes := nameVolumes(c.Config)
	if err := e.db.AddContainer(ctx, c, volumes); err != nil {
		return err
	}
	crash.Point("run.row")
	return next(&c, img)
}

// pitfall warns of a habit from Docker that a user namespace defeats.
func pitfall(config container.Config) string {
	user, _, _ := strings.Cut(config.User, ":")
	binds := slices.ContainsFunc(config.Mounts, func(m container.Mount) bool { return m.Type == container.BindMount })
	if userns.Rootless() && !config.KeepID && user == strconv.Itoa(userns.UID()) && binds {
		return "rootless, your uid in a container is not you, and may be denied the mounted files; use --userns keep-id"
	}
	if config.Network != container.HostNetwork {
		return ""
	}
	setting, _ := os.ReadFile("/proc/sys/net/ipv4/ip_unprivileged_port_start")
	floor, _ := strconv.Atoi(strings.TrimSpace(string(setting)))
	if i := slices.IndexFunc(config.Exposed, func(p network.Port) bool { return int(p.Container) < floor }); i >= 0 {
		return fmt.Sprintf("on the host's network a container cannot listen on port %d; "+
			"use -p instead, or lower net.ipv4.ip_unprivileged_port_start", config.Exposed[i].Container)
	}
	return ""
}

// RandomHex returns twice size hex digits.
func RandomHex(size int) string {
	random := make([]byte, size)
	_, _ = rand.Read(random) // It never fails.
	return hex.EncodeToString(random)
}

func resolveRootfs(dir string) (string, error) {
	resolved, err := filepath.Abs(dir)
	if err == nil {
		resolved, err = filepath.EvalSymlinks(resolved)
	}
	if info, statErr := os.Stat(resolved); err != nil || statErr != nil || !info.IsDir() {
		return "", &runtime.StartError{Failure: runtime.FailedRoot, Err: fmt.Errorf(
			"%s is not a directory; a name that starts with / or . stands for a root filesystem", dir)}
	}
	return resolved, nil
}

// applyImage fills in what the user left to the image, as Docker does.
func applyImage(c *state.Container, from v1.Config) error {
	config := &c.Config
	if config.Entrypoint == nil { // A new entrypoint also drops the image's command.
		config.Entrypoint = from.Entrypoint
		if len(config.Command) == 0 {
			config.Command = from.Cmd
		}
	}
	if len(config.Args()) == 0 {
		config.Command = []string{"/bin/sh"}
	}
	if config.KeepID {
		config.User = cmp.Or(config.User, fmt.Sprintf("%d:%d", userns.UID(), userns.GID()))
	}
	config.User = cmp.Or(config.User, from.User)
	config.Env = container.MergeEnv(from.Env, config.Env)
	config.WorkDir = path.Join("/", cmp.Or(config.WorkDir, from.WorkingDir))
	config.Hostname = cmp.Or(config.Hostname, c.Name)
	config.StopSignal = cmp.Or(config.StopSignal, from.StopSignal, "SIGTERM")
	if _, err := container.ParseSignal(config.StopSignal); err != nil {
		return fmt.Errorf("the image's stop signal: %w, with --stop-signal", err)
	}

	labels := map[string]string{}
	maps.Copy(labels, from.Labels)
	maps.Copy(labels, config.Labels)
	config.Labels = labels

	for _, spec := range slices.Sorted(maps.Keys(from.ExposedPorts)) {
		ports, _ := container.ParseExposed(spec) // What cannot be published, such as SCTP, is left out.
		config.Exposed = append(slices.Clip(config.Exposed), ports...)
	}
	for _, port := range config.Exposed {
		published := func(p network.Port) bool { return p.Container == port.Container && p.Protocol == port.Protocol }
		if config.PublishAll && !slices.ContainsFunc(config.Ports, published) {
			config.Ports = append(slices.Clip(config.Ports), port)
		}
	}

	config.Mounts = slices.Clone(config.Mounts)
	for _, target := range slices.Sorted(maps.Keys(from.Volumes)) {
		target = path.Join("/", target)
		if !slices.ContainsFunc(config.Mounts, func(m container.Mount) bool { return m.Target == target }) {
			config.Mounts = append(config.Mounts, container.Mount{Type: container.VolumeMount, Target: target})
		}
	}
	return nil
}

// nameVolumes gives each anonymous volume a name, and lists all the volumes.
func nameVolumes(config container.Config) []state.Volume {
	var volumes []state.Volume
	var labels map[string]string
	if config.Role != nil {
		labels = map[string]string{container.AppLabel: config.Role.App}
	}
	for i := range config.Mounts {
		m := &config.Mounts[i]
		if m.Type != container.VolumeMount {
			continue
		}
		if m.Source == "" {
			m.Source, m.Anonymous = RandomHex(16), true
		}
		volumes = append(volumes, state.Volume{Name: m.Source, Anonymous: m.Anonymous, Labels: labels})
	}
	return volumes
}
