package view

import (
	"maps"
	"time"

	"yoq/internal/state"
)

// Volume is a volume in JSON.
type Volume struct {
	Name       string            `json:"name"`
	Driver     string            `json:"driver"`
	Mountpoint string            `json:"mountpoint"`
	Anonymous  bool              `json:"anonymous"`
	Labels     map[string]string `json:"labels"`
	Containers []string          `json:"containers"`
	CreatedAt  int64             `json:"created_at"`
	Options    map[string]string `json:"options"`
}

// NewVolume returns the JSON form of v, whose files are at path.
func NewVolume(v state.Volume, path string) Volume {
	options := map[string]string{"path": v.Spec.Path, "server": v.Spec.Server, "options": v.Spec.Options}
	maps.DeleteFunc(options, func(_, value string) bool { return value == "" })
	return Volume{v.Name, v.Spec.Driver, path, v.Anonymous, v.Labels, orEmpty(v.Users), v.Created.Unix(), options}
}

// DockerVolume is `volume inspect`, and what a template for volumes sees.
type DockerVolume struct {
	Name, Driver, Mountpoint, Scope, CreatedAt string
	Labels, Options                            map[string]string
}

// VolumeTable is the default format of `volume ls`.
const VolumeTable = `table {{.Driver}}\t{{.Name}}`

// VolumeHeader heads a table of volumes.
var VolumeHeader = DockerVolume{Name: "VOLUME NAME", Driver: "DRIVER", Mountpoint: "MOUNTPOINT", Scope: "SCOPE", CreatedAt: "CREATED AT"}

// Docker returns v as Docker describes a volume.
func (v Volume) Docker() DockerVolume {
	return DockerVolume{v.Name, v.Driver, v.Mountpoint, "local", time.Unix(v.CreatedAt, 0).Format(time.RFC3339), v.Labels, v.Options}
}
