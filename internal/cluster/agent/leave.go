package agent

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"

	"golang.org/x/sync/errgroup"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
)

func discardAll(ctx context.Context, host app.Host) error {
	containers, err := placed(ctx, host.Engine)
	var all errgroup.Group
	for _, c := range containers {
		all.Go(func() error { return discard(ctx, host, c.ID) })
	}
	return errors.Join(err, all.Wait())
}

// Leave undoes what being a node has done to a host, but for volumes and images. It tells the cluster nothing.
func Leave(ctx context.Context, e *engine.Engine, log *slog.Logger) error {
	held, err := claim(e)
	if errors.Is(err, ErrTaken) {
		return errors.New("`yoq join` or `yoq init-server` is running here; stop it first")
	} else if err != nil {
		return err
	}
	defer held.Close()
	a := &Agent{Config: Config{Engine: e, Log: log}, host: app.Host{Engine: e}}
	if a.file, err = readNodeFile(e); errors.Is(err, fs.ErrNotExist) {
		return errors.New("this host is in no cluster; `yoq join` adds it to one")
	} else if err != nil {
		return err
	}
	if err := discardAll(ctx, a.host); err != nil {
		return err
	}
	nothing := new(wire.Work)
	err = errors.Join(
		a.supplyRouter(ctx, nothing),
		a.supply(ctx, nothing),
		app.New(e, app.LogObserver(log)).SetClusterRoutes(ctx, app.ClusterRoutes{}),
		e.Registry().SetOverlay(nil),
	)
	a.retract(ctx, nothing)
	if err != nil {
		return err
	}
	if err := errors.Join(e.ConfigureNetwork(a.file.Before), e.FollowCluster()); err != nil {
		return err
	}
	return os.Remove(nodePath(e))
}
