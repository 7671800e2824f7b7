package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/inroot"
	"yoq/internal/rollout"
	"yoq/internal/training"
	"yoq/manifest"
	"yoq/runtime"
)

// gangLock is held while a gang is placed. As none holds a part while it waits for the rest, two cannot deadlock.
const gangLock = "gangs"

// gpusOf returns what one container asks for, or nil.
func gpusOf(asked *manifest.GPU, mesh *manifest.GPUMesh) *gpu.Request {
	asked = cmp.Or(asked, new(manifest.GPU))
	r := &gpu.Request{Count: asked.Count, Model: asked.Model, VRAMMinMB: asked.VRAMMinMB, Devices: asked.Devices, Share: gpu.Share(asked.Share)}
	if mesh != nil {
		r.Count = mesh.GPUsPerRank
	}
	if r.Count == 0 && len(r.Devices) == 0 {
		return nil
	}
	return r
}

// trainingWorkload says in a workload's own terms what a job's keys mean for each of its containers.
func trainingWorkload(job manifest.TrainingJob) workload {
	w := workload{Workload: job.Workload, kind: container.Training, job: job}
	w.mesh = &manifest.GPUMesh{WorldSize: ranksOf(job), MasterPort: manifest.DefaultMasterPort}
	if w.mesh.WorldSize > 0 {
		w.mesh.GPUsPerRank = gpusPerRank(job)
	}
	w.gpus = gpusOf(&manifest.GPU{Model: job.GPUType}, w.mesh)
	// The defaults are only set aside: a limit that nobody asked for would starve a data loader, or fail without cgroups.
	const defaultCPU, defaultMemoryMB = 1000, 65536
	if job.CPULimit != defaultCPU {
		w.CPUs = cmp.Or(w.CPUs, float64(job.CPULimit)/1000)
	}
	if job.MemoryLimitMB != defaultMemoryMB {
		w.Memory = cmp.Or(w.Memory, job.MemoryLimitMB<<20)
	}
	w.Memory, w.ShmSize = cmp.Or(w.Memory, container.Unlimited), cmp.Or(w.ShmSize, 1<<30)
	provide := func(dir string, m manifest.Mount) {
		dir = path.Clean(dir)
		covers := func(v manifest.Mount) bool { return inroot.Within(v.Target, dir) }
		if path.IsAbs(dir) && !slices.ContainsFunc(job.Volumes, covers) {
			m.Kind, m.Source, m.Target = manifest.BindMount, dir, dir
			w.Volumes = append(slices.Clip(w.Volumes), m)
		}
	}
	var env []string
	if d := job.Data; d != nil {
		provide(d.Dataset, manifest.Mount{ReadOnly: true})
		env = append(env, "YOQ_DATASET="+d.Dataset, "YOQ_DATA_SHARDING="+d.Sharding)
	}
	if c := job.Checkpoint; c != nil {
		provide(c.Path, manifest.Mount{Create: true})
		seconds := int64(time.Duration(c.Interval).Seconds())
		env = append(env, "YOQ_CHECKPOINT_DIR="+c.Path, fmt.Sprint("YOQ_CHECKPOINT_INTERVAL=", seconds), fmt.Sprint("YOQ_CHECKPOINT_KEEP=", c.Keep))
	}
	w.Env = container.MergeEnv(w.Env, env)
	return w
}

// enlist makes a container a rank. It is alone in its container, so its local rank is 0, as is its first GPU's number.
func (t *template) enlist(r *Replica, rank, ranks int, master string) {
	r.Config.Mesh, r.Config.Collective = new(container.Mesh), r.Config.Network == container.Bridge
	r.Config.Env = container.MergeEnv(r.Config.Env, []string{
		"MASTER_ADDR=" + master, fmt.Sprint("MASTER_PORT=", t.mesh.MasterPort), fmt.Sprint("WORLD_SIZE=", ranks), fmt.Sprint("RANK=", rank), "LOCAL_RANK=0",
	})
}

func (t *template) jobContainer(replica int, suffix string) Replica {
	r := t.replica(replica, container.Current, false, container.Config{})
	r.Name, r.Config.Hostname = shortened(t.role.App+"-"+t.Name+"-"+suffix), shortened(t.Name+"-"+suffix)
	return r
}

// setup may write to the dataset, and takes no room from the ranks.
func (t *template) setup() Replica {
	r := t.jobContainer(0, "setup")
	r.Config.GPUs, r.CPU, r.MemoryMB = nil, 0, 0
	if d := t.job.Data; d != nil && d.Preprocessing != "" {
		r.Config.Entrypoint, r.Config.Command = []string{"/bin/sh", "-c"}, []string{d.Preprocessing}
		own := func(v manifest.Mount) bool { return v.Target == path.Clean(d.Dataset) }
		for i, m := range r.Config.Mounts {
			r.Config.Mounts[i].ReadOnly = m.ReadOnly && (m.Target != path.Clean(d.Dataset) || slices.ContainsFunc(t.job.Volumes, own))
		}
	}
	return r
}

const shardFile = "/run/yoq-shard"

func (t *template) gang(j Job, found training.Findings) Gang {
	g := Gang{Ranks: j.Ranks, NeedsInfiniBand: t.job.IBRequired}
	for rank := range j.Ranks + t.job.SpareRanks {
		r := t.jobContainer(rank+1, fmt.Sprint("rank-", rank))
		if rank >= j.Ranks {
			r = t.jobContainer(rank+1, fmt.Sprint("spare-", rank-j.Ranks))
		}
		r.Config.Role.Release = fmt.Sprint(j.ID, ".", j.Attempt)
		g.Members = append(g.Members, r)
		member := &g.Members[rank]
		t.enlist(member, rank, j.Ranks, g.Members[0].Name)
		env := []string{fmt.Sprint("YOQ_RESTART_COUNT=", j.Restarts)}
		if found.Checkpoint != "" {
			env = append(env, "YOQ_RESUME_FROM="+found.Checkpoint)
		}
		if len(found.Files) > 0 && rank < j.Ranks {
			env = append(env, "YOQ_SHARD_FILE="+shardFile)
			member.Config.Files = append(slices.Clip(r.Config.Files), container.File{Target: shardFile, Content: found.Shard(rank, j.Ranks)})
		}
		member.Config.Env = container.MergeEnv(member.Config.Env, env)
	}
	return g
}

// meshGang asks for some of the ranks of a service or a worker, which count their replicas from 1.
func (t *template) meshGang(replicas []int, paused bool) Gang {
	g := Gang{Ranks: len(replicas)}
	for _, n := range replicas {
		r := t.replica(n, container.Current, paused, container.Config{})
		t.enlist(&r, n-1, t.mesh.WorldSize, t.containerName(t.role.App, 1))
		g.Members = append(g.Members, r)
	}
	return g
}

// launchMesh stops the ranks that a release replaces, and starts those that it lacks, all or none.
func (d *deployment) launchMesh(ctx context.Context, tmpl *template, own rollout.Target, targets []rollout.Target) error {
	return d.locked(ctx, gangLock, "", func() error {
		if o, err := d.occupants(ctx, own); err != nil || o.ours != nil && !awaitsStart(*o.ours) {
			return err // Another target's task has seen to all.
		}
		var missing []int
		var ranks []engine.Container
		for _, t := range targets {
			if t.Name != tmpl.Name || t.Keeps != "" {
				continue
			}
			o, err := d.occupants(ctx, t)
			for _, c := range o.strays {
				if !d.sparing {
					err = errors.Join(err, d.retire(ctx, c))
				}
			}
			if err == nil && o.old != nil {
				err = d.demote(ctx, *o.old, true)
			}
			if err != nil {
				return err
			} else if o.ours == nil {
				missing = append(missing, t.Replica)
			} else if awaitsStart(*o.ours) {
				ranks = append(ranks, *o.ours)
			}
		}
		made, err := d.assembleMesh(ctx, tmpl.meshGang(missing, d.overrides[tmpl.Name].Paused))
		if err != nil {
			return err
		}
		return d.startRanks(ctx, append(ranks, made...))
	})
}

// awaitsStart is true of a rank that has never run, or has ended with its host.
func awaitsStart(c engine.Container) bool {
	return c.Status == engine.Created && c.Started.IsZero() || c.Status == engine.Stopped && c.ExitCode == runtime.UnknownExit
}

func (m *Manager) assembleMesh(ctx context.Context, g Gang) (ranks []engine.Container, _ error) {
	if len(g.Members) == 0 {
		return nil, nil
	}
	ids, err := m.site.Assemble(ctx, g)
	for i, id := range ids {
		ranks = append(ranks, g.Members[i].madeAs(id))
	}
	return ranks, err
}

// startRanks starts none until all have their images. Rank 0 is first, as the others look for it by name.
func (m *Manager) startRanks(ctx context.Context, ranks []engine.Container) error {
	made := func(c engine.Container) error { return m.site.SetRole(ctx, c.ID, func(*container.Role) {}) } // It waits for the node.
	start := func(c engine.Container) error { return m.site.StartAfter(ctx, c.ID, nil) }
	if err := inParallel(ranks, made); err != nil || len(ranks) == 0 {
		return err
	} else if err := start(ranks[0]); err != nil {
		return err
	}
	return inParallel(ranks[1:], start)
}
