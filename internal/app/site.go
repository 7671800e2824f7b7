package app

import (
	"context"
	"errors"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/training"
	"yoq/runtime"
	"yoq/storage"
)

// A Site is where apps' containers run: this [Host], or a cluster's nodes.
type Site interface {
	// These are as the engine's.
	Members(ctx context.Context, app, workload string) ([]engine.Container, error)
	Container(ctx context.Context, id string) (engine.Container, error)
	StartAfter(ctx context.Context, id string, first func(context.Context) error) error
	SetRole(ctx context.Context, id string, change func(*container.Role)) error
	Rename(ctx context.Context, id, name string) error
	Halt(ctx context.Context, id string, timeout *time.Duration) error
	Logs(ctx context.Context, id string, options engine.LogOptions, visit func(runtime.Record) error) error
	Until(ctx context.Context, done func() (bool, error)) error
	Announce()
	Monitor() error

	// Pin finds the image that a request means.
	Pin(ctx context.Context, req engine.Request) (image.Digest, v1.Config, error)
	// Launch makes a container and, if asked, starts it. If it fails, nothing is left.
	Launch(ctx context.Context, r Replica, start bool) (id string, err error)
	// Assemble makes all of a gang's containers, with their GPUs set aside, or none. It starts none.
	// If they would fit once others have ended, it fails with [rollout.PlacementFailed].
	Assemble(ctx context.Context, g Gang) (ids []string, err error)
	// SurveyFiles looks at a container's directories, whether or not it runs.
	SurveyFiles(ctx context.Context, c engine.Container, s training.Survey) (training.Findings, error)
	// DrainAndStop gives a container's clients at most limit to finish.
	DrainAndStop(ctx context.Context, c engine.Container, limit time.Duration) error
	// Discard removes a container. Of a service's anonymous volumes it keeps those with data.
	Discard(ctx context.Context, c engine.Container) error
	// RemoveVolumes goes by their label, so it finds those of earlier releases and none that is external.
	RemoveVolumes(ctx context.Context, app string, observer Observer) error
	Listening(ctx context.Context, c engine.Container) map[uint16]bool
	Measure(ctx context.Context, containers []engine.Container, interval time.Duration) ([]engine.Sample, error)
}

// Replica asks for a container. A cluster goes by the rest to choose its node, and to ready that.
type Replica struct {
	engine.Request
	// Volumes are the named ones, and Anonymous the targets of the others.
	Volumes   []Volume
	Anonymous []string
	// CPU, in thousandths of a processor, and MemoryMB are set aside for it.
	CPU, MemoryMB  int64
	RequiredLabels string
}

// madeAs describes the container well enough to remove it, when there may be no time left to look it up.
func (r Replica) madeAs(id string) engine.Container {
	return engine.Container{Container: state.Container{ID: id, Name: r.Name, Config: r.Config}}
}

// Gang asks for containers that need the same of a node. Those after the first Ranks are spares.
type Gang struct {
	Members         []Replica
	Ranks           int
	NeedsInfiniBand bool
}

// ErrUnreachable reports that a container's node does not answer.
var ErrUnreachable = errors.New("its node cannot be reached")

// Volume is a named volume as the engine knows it.
type Volume struct {
	Name     string            `json:"name"`
	Spec     storage.Spec      `json:"spec"`
	Labels   map[string]string `json:"labels,omitempty"`
	External bool              `json:"external,omitempty"`
}

// Define makes the volume, or sees that an external one is there.
func (v Volume) Define(ctx context.Context, e *engine.Engine) error {
	if v.External {
		_, err := e.Volume(ctx, v.Name)
		return err
	}
	return e.DefineVolume(ctx, v.Name, v.Spec, v.Labels)
}
