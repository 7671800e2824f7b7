package engine

import (
	"context"
	"errors"

	"yoq/internal/doctor"
	"yoq/internal/keeper"
	"yoq/internal/rundir"
	"yoq/internal/userns"
	"yoq/network"
	"yoq/runtime"
)

// Summary is what `info` tells.
type Summary struct {
	Version    string `json:"version"`
	Rootless   bool   `json:"rootless"`
	StateDir   string `json:"state_dir"`
	RuntimeDir string `json:"runtime_dir"`
	Containers int    `json:"containers"`
	Running    int    `json:"running"`
	Images     int    `json:"images"`
}

// Summary counts what the engine has. The version is the caller's to fill in.
func (e *Engine) Summary(ctx context.Context) (Summary, error) {
	containers, containersErr := e.Containers(ctx)
	images, imagesErr := e.db.ImagesInUse(ctx)
	s := Summary{Rootless: userns.Rootless(), StateDir: e.home, RuntimeDir: string(e.run), Containers: len(containers), Images: len(images)}
	for _, c := range containers {
		if c.Active() {
			s.Running++
		}
	}
	return s, errors.Join(containersErr, imagesErr)
}

// Diagnose checks the machine. It opens no state and starts no keeper, so it
// works where nothing else does.
func Diagnose(ctx context.Context, home string) []doctor.Check {
	env := doctor.Env{StateDir: home, Rootless: userns.Rootless(), UID: userns.UID()}
	env.Cgroups = runtime.ProbeCgroups(ctx)
	if userns.Rootless() {
		ids, err := userns.SubordinateIDs()
		env.SubIDs.Err = err
		for _, r := range ids.UIDs {
			env.SubIDs.UIDs += int(r.Count)
		}
		for _, r := range ids.GIDs {
			env.SubIDs.GIDs += int(r.Count)
		}
	}
	if run, err := rundir.Open(); err == nil {
		env.Network, env.KeeperPID = keeper.Client{Dir: run}.Network(), run.KeeperPID()
		if registry, err := network.OpenRegistry(run.Network()); err == nil {
			settings, _ := networkSettings(home, registry) // A launch tells of a damaged file.
			env.Subnet, env.Services = settings.Subnet, settings.Services
		}
	}
	if env.Network != nil {
		env.Published = env.Network.Published
	}
	return append(doctor.Run(env), doctor.Build(env))
}
