package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/view"
)

// awaitRelease reports a release's outcome. If it is interrupted, the release goes on without it.
func awaitRelease(ctx context.Context, m *app.Manager, json bool, apply func(context.Context) (app.Release, error)) error {
	ctx, _ = console.Interrupts(ctx)
	r, err := apply(ctx)
	switch {
	case ctx.Err() != nil && r.Status.Unfinished():
		cause := fmt.Errorf("interrupted; release %s goes on in the background, unless `yoq rollout cancel` ends it", r.ID)
		return exitError{interruptedStatus, errors.Join(cause, m.HandOver())}
	case ctx.Err() != nil && err != nil:
		return exitError{status: interruptedStatus}
	case r.ID == "":
		return err
	}
	return printOutcome(view.NewReport(r), json, err)
}

// awaitRemoteRelease is awaitRelease with --server.
func awaitRemoteRelease(ctx context.Context, json bool, apply func(context.Context) (api.Outcome, error)) error {
	ctx, _ = console.Interrupts(ctx)
	outcome, err := apply(ctx)
	if ctx.Err() != nil {
		return exitError{interruptedStatus, errors.New("interrupted; the release goes on, unless `yoq rollout cancel --server` ends it")}
	} else if err != nil {
		return err
	}
	for _, warning := range outcome.Warnings {
		console.Board{}.Warn(warning)
	}
	if outcome.Message != nil {
		err = errors.New(*outcome.Message)
	}
	return printOutcome(outcome.Report, json, err)
}

func printOutcome(r view.Report, json bool, err error) error {
	if json {
		return errors.Join(err, view.JSON(os.Stdout, r))
	} else if err != nil {
		return err
	}
	outcome := fmt.Sprint(len(r.Targets), " started")
	if len(r.Targets) == 0 {
		outcome = "nothing to start"
	}
	_, err = fmt.Printf("%s: release %s is completed, %s\n", r.App, r.ReleaseID, outcome)
	return err
}
