package view

import (
	"fmt"
	"net/netip"
	"strconv"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/network"
)

// dockerID answers to both of the spellings that Docker's templates accept.
type dockerID struct {
	Id string
	ID string `json:"-"`
}

// DockerContainer is the part of Docker's inspect document that scripts read.
type DockerContainer struct {
	dockerID
	Name, Image, Path string
	Args              []string
	Created           time.Time
	RestartCount      int
	State             dockerRunState
	Config            dockerConfig
	HostConfig        dockerHostConfig
	Mounts            []dockerMount
	NetworkSettings   dockerNetworkSettings
}

type dockerRunState struct {
	Status                                 string
	Running, Paused, Restarting, OOMKilled bool
	Pid, ExitCode                          int
	StartedAt, FinishedAt                  time.Time
}

type dockerConfig struct {
	Hostname, User, Image, WorkingDir, StopSignal string
	Env, Entrypoint, Cmd                          []string
	Labels                                        map[string]string
	Tty, OpenStdin                                bool
}

type dockerHostConfig struct {
	NetworkMode                container.NetworkMode
	RestartPolicy              dockerRestartPolicy
	AutoRemove, ReadonlyRootfs bool
	Memory, NanoCpus, ShmSize  int64
}

type dockerRestartPolicy struct {
	Name              container.RestartWhen
	MaximumRetryCount int
}

type dockerMount struct {
	Type                container.MountType
	Name                string `json:",omitempty"`
	Source, Destination string
	RW                  bool
}

type dockerNetworkSettings struct {
	dockerEndpoint
	Ports    map[string][]dockerBinding
	Networks map[string]dockerEndpoint
}

type dockerEndpoint struct{ IPAddress, Gateway string }

type dockerBinding struct {
	HostIp   string
	HostPort string
}

// NewDockerContainer describes c; volumePath says where a volume's files are.
func NewDockerContainer(c engine.Container, imageID string, volumePath func(name string) string) DockerContainer {
	config, args := c.Config, c.Config.Args()
	return DockerContainer{
		dockerID: dockerID{c.ID, c.ID}, Name: "/" + c.Name, Image: imageID, Path: args[0], Args: args[1:],
		Created: c.Created.UTC(), RestartCount: c.Restarts,
		State: dockerRunState{
			Status: dockerState(c.Status), Running: c.Active(), Paused: c.Status == engine.Paused,
			Restarting: c.Status == engine.Restarting, OOMKilled: c.OOMKilled, Pid: c.PID, ExitCode: c.ExitCode,
			StartedAt: c.Started.UTC(), FinishedAt: c.Finished.UTC(),
		},
		Config: dockerConfig{
			Hostname: config.Hostname, User: config.User, Image: config.Image, WorkingDir: config.WorkDir,
			StopSignal: config.StopSignal, Env: config.Env, Entrypoint: config.Entrypoint, Cmd: config.Command,
			Labels: config.Labels, Tty: config.Terminal, OpenStdin: config.Interactive,
		},
		HostConfig: dockerHostConfig{
			NetworkMode: config.Network, RestartPolicy: dockerRestartPolicy{config.Restart.When, config.Restart.Limit},
			AutoRemove: config.AutoRemove, ReadonlyRootfs: config.ReadOnly,
			Memory: max(config.Limits.Memory, 0), NanoCpus: int64(config.Limits.CPUs * 1e9), ShmSize: config.ShmSize,
		},
		Mounts: Map(config.Mounts, func(m container.Mount) dockerMount {
			d := dockerMount{Type: m.Type, Source: m.Source, Destination: m.Target, RW: !m.ReadOnly}
			if m.Type == container.VolumeMount {
				d.Name, d.Source = m.Source, volumePath(m.Source)
			}
			return d
		}),
		NetworkSettings: networkSettings(c),
	}
}

func networkSettings(c engine.Container) dockerNetworkSettings {
	s := dockerNetworkSettings{Ports: map[string][]dockerBinding{}}
	if c.Addr.IsValid() {
		s.dockerEndpoint = dockerEndpoint{c.Addr.String(), c.Gateway.String()}
	}
	s.Networks = map[string]dockerEndpoint{string(c.Config.Network): s.dockerEndpoint}
	for _, p := range c.Ports {
		s.Ports[ContainerPort(p)] = append(s.Ports[ContainerPort(p)], dockerBinding{HostPort(p).Addr().String(), strconv.Itoa(int(p.Host))})
	}
	return s
}

// ContainerPort spells the inner end of a published port: "80/tcp".
func ContainerPort(p network.Port) string { return fmt.Sprintf("%d/%s", p.Container, p.Protocol) }

// HostPort returns the outer end.
func HostPort(p network.Port) netip.AddrPort {
	if !p.HostIP.IsValid() {
		p.HostIP = netip.IPv4Unspecified()
	}
	return netip.AddrPortFrom(p.HostIP, p.Host)
}

// DockerImage is the part of Docker's inspect document that scripts read.
type DockerImage struct {
	dockerID
	RepoTags, RepoDigests    []string
	Created                  time.Time
	Author, Architecture, Os string
	Size                     int64
	Config                   v1.Config
	RootFS                   dockerRootFS
}

type dockerRootFS struct {
	Type   string
	Layers []string
}

// NewDockerImage describes n.
func NewDockerImage(n engine.NamedImage) DockerImage {
	id := n.ConfigDigest.String()
	d := DockerImage{
		dockerID: dockerID{id, id}, RepoTags: []string{}, RepoDigests: []string{}, Created: builtAt(n).UTC(),
		Author: n.Config.Author, Architecture: n.Config.Architecture, Os: n.Config.OS, Size: n.Size, Config: n.Config.Config,
		RootFS: dockerRootFS{"layers", Map(n.Config.RootFS.DiffIDs, v1.Hash.String)},
	}
	if n.Ref != nil {
		d.RepoDigests = append(d.RepoDigests, n.Ref.Repository()+"@"+n.Digest.String())
	}
	if n.Ref != nil && n.Ref.Tag() != "" {
		d.RepoTags = append(d.RepoTags, n.Ref.Familiar())
	}
	return d
}
