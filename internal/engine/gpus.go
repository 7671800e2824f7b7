package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"yoq/internal/atomicfile"
	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
	"yoq/internal/lock"
	"yoq/internal/state"
)

// A gpuClaim is what one run has. It is in the run's directory, and so ends with it.
type gpuClaim struct {
	Holder  string    `json:"holder"`
	UUIDs   []string  `json:"uuids,omitempty"`
	Indexes []int     `json:"indexes,omitempty"`
	Share   gpu.Share `json:"share,omitempty"`
	// Env is for `exec`.
	Env []string `json:"env,omitempty"`
}

const gpuClaimVersion = 1

func claimIn(dir string) (gpuClaim, error) {
	claim, err := atomicfile.Read[gpuClaim](filepath.Join(dir, "gpus"), gpuClaimVersion)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return claim, err
}

func (c gpuClaim) write(dir string) error {
	return atomicfile.Write(filepath.Join(dir, "gpus"), gpuClaimVersion, c)
}

// WithGPUs calls use with the machine and who has what, while nobody else can take or give up a GPU by choice.
func (e *Engine) WithGPUs(ctx context.Context, use func(gpu.Machine, gpu.Uses) error) error {
	return e.withGPUsFor(ctx, "", use)
}

func (e *Engine) withGPUsFor(ctx context.Context, self string, use func(gpu.Machine, gpu.Uses) error) error {
	held, err := e.run.Locks().Take(lock.Number("gpus", ""))
	if err != nil {
		return err
	}
	defer held.Close()
	machine, err := nvidia.Host().Discover()
	if err != nil {
		return err
	} else if len(machine.GPUs) == 0 {
		return use(machine, gpu.Uses{})
	}
	served, err := claimIn(e.mps().Dir)
	if err != nil {
		return err
	}
	machine.Each(func(d *gpu.Device) { d.MPS = slices.Contains(served.UUIDs, d.UUID) })
	uses, err := e.gpuUses(ctx, self)
	if err != nil {
		return err
	}
	return use(machine, uses)
}

// gpuUses says who has which GPUs, leaving out what is set aside for the container self.
func (e *Engine) gpuUses(ctx context.Context, self string) (gpu.Uses, error) {
	uses := gpu.Uses{}
	running, errs := e.run.Containers()
	for _, id := range running {
		claim, err := claimIn(e.run.Container(id))
		errs = errors.Join(errs, err)
		uses.Take(claim.UUIDs, claim.Share, claim.Holder)
	}
	// A rank has its GPUs from its making, or its gang could lose some while it starts. A spare never starts.
	members, err := e.db.Members(ctx, "", "")
	for _, c := range members {
		if r := c.Config.GPUs; r != nil && c.Config.Mesh != nil && c.Desired == state.Created && c.ID != self {
			uses.Take(r.Devices, r.Share, c.Name)
		}
	}
	return uses, errors.Join(errs, err)
}

// GPUs is [Engine.WithGPUs] for one who only looks.
func (e *Engine) GPUs(ctx context.Context) (machine gpu.Machine, uses gpu.Uses, err error) {
	err = e.WithGPUs(ctx, func(m gpu.Machine, now gpu.Uses) error {
		machine, uses = m, now
		return nil
	})
	return machine, uses, err
}

// ChangeGPU calls change with a GPU or an instance. If it must be idle, nobody may have it or any part of it.
func (e *Engine) ChangeGPU(ctx context.Context, name string, idle bool, change func(gpu.Device) error) error {
	return e.WithGPUs(ctx, func(m gpu.Machine, uses gpu.Uses) error {
		d, err := m.Find(name)
		if err != nil {
			return err
		}
		for _, part := range append([]gpu.Device{d}, d.Instances...) {
			holders := uses[part.UUID].Holders
			if len(holders) == 0 && part.MPS {
				holders = []string{"MPS"}
			}
			if idle && len(holders) > 0 {
				return fmt.Errorf("GPU %s is %w by %s; stop that first", part.ID(), state.ErrInUse, holders[0])
			}
		}
		return change(d)
	})
}

// mps is one for all of a user's state directories, as the GPUs are.
func (e *Engine) mps() nvidia.MPS {
	return nvidia.MPS{Root: nvidia.Host(), Dir: filepath.Join(string(e.run), "mps")}
}

// StartMPS sets GPUs aside for containers that share them through MPS: those named, or all that are free.
func (e *Engine) StartMPS(ctx context.Context, names []string) error {
	mps := e.mps()
	return e.WithGPUs(ctx, func(m gpu.Machine, uses gpu.Uses) error {
		if mps.Running(ctx) {
			return errors.New("MPS is running; `yoq gpu mps stop` ends it")
		}
		m.Each(func(d *gpu.Device) { d.MPS = false }) // A daemon that has died had them.
		if len(names) == 0 {
			names = gpu.UUIDs(m.Free(gpu.Request{}, uses))
		}
		chosen, err := m.Choose(gpu.Request{Count: 1, Devices: names}, uses)
		if err == nil {
			err = mps.Start(ctx, gpu.UUIDs(chosen))
		}
		if err != nil {
			return err
		}
		return gpuClaim{UUIDs: gpu.UUIDs(chosen)}.write(mps.Dir)
	})
}

// MPS lists the UUIDs that the daemon serves, if it answers.
func (e *Engine) MPS(ctx context.Context) ([]string, error) {
	claim, err := claimIn(e.mps().Dir)
	if err != nil || len(claim.UUIDs) == 0 || !e.mps().Running(ctx) {
		return nil, err
	}
	return claim.UUIDs, nil
}

// StopMPS refuses while the daemon has clients.
func (e *Engine) StopMPS(ctx context.Context) error {
	mps := e.mps()
	return e.WithGPUs(ctx, func(_ gpu.Machine, uses gpu.Uses) error {
		for _, use := range uses {
			if use.Share == gpu.MPS {
				return fmt.Errorf("MPS is %w by %s; stop that first", state.ErrInUse, use.Holders[0])
			}
		}
		if mps.Running(ctx) {
			if err := mps.Stop(ctx); err != nil {
				return err
			}
		}
		return os.RemoveAll(mps.Dir)
	})
}

// ReadGPUs adds to the samples of containers the readings of their GPUs.
func (e *Engine) ReadGPUs(containers []Container, samples []Sample) {
	if !slices.ContainsFunc(containers, func(c Container) bool { return c.Config.GPUs != nil }) {
		return
	}
	readings, _ := nvidia.Host().Readings() // With none, nothing is added.
	for i := range samples {
		claim, _ := claimIn(e.run.Container(containers[i].ID))
		samples[i].GPUs = slices.DeleteFunc(slices.Clone(readings), func(r gpu.Reading) bool { return !slices.Contains(claim.Indexes, r.Index) })
	}
}
