package engine

import (
	"context"

	"yoq/internal/doctor"
	"yoq/internal/keeper"
	"yoq/internal/rundir"
	"yoq/internal/userns"
	"yoq/runtime"
)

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
		env.Network = keeper.Client{Dir: run}.Network()
	}
	return doctor.Run(env)
}
