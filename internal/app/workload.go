package app

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"yoq/internal/container"
	"yoq/internal/gpu"
	"yoq/internal/state"
	"yoq/manifest"
)

// workload is a service, a worker, a cron or a training job.
type workload struct {
	manifest.Workload
	kind container.Kind
	// These are zero unless it is of their kind.
	service manifest.Service
	cron    manifest.Cron
	job     manifest.TrainingJob

	gpus *gpu.Request // of each container
	mesh *manifest.GPUMesh
}

type workloads map[string]workload

func workloadsOf(s manifest.Snapshot) workloads {
	all := workloads{}
	for _, service := range s.Services {
		if service.GPUMesh != nil {
			service.Replicas = service.GPUMesh.WorldSize
		}
		all[service.Name] = workload{
			Workload: service.Workload, kind: container.Service, service: service,
			gpus: gpusOf(service.GPU, service.GPUMesh), mesh: service.GPUMesh,
		}
	}
	for _, worker := range s.Workers {
		all[worker.Name] = workload{Workload: worker.Workload, kind: container.Worker, gpus: gpusOf(worker.GPU, worker.GPUMesh), mesh: worker.GPUMesh}
	}
	for _, cron := range s.Crons {
		all[cron.Name] = workload{Workload: cron.Workload, kind: container.Cron, cron: cron}
	}
	for _, job := range s.TrainingJobs {
		all[job.Name] = trainingWorkload(job)
	}
	return all
}

// eachWorkloadOf lets change edit s, but nothing that s shares with another.
func eachWorkloadOf(s *manifest.Snapshot, change func(*manifest.Workload)) {
	s.Services, s.Workers, s.Crons = slices.Clone(s.Services), slices.Clone(s.Workers), slices.Clone(s.Crons)
	for i := range s.Services {
		change(&s.Services[i].Workload)
	}
	for i := range s.Workers {
		change(&s.Workers[i].Workload)
	}
	for i := range s.Crons {
		change(&s.Crons[i].Workload)
	}
	s.TrainingJobs = slices.Clone(s.TrainingJobs)
	for i := range s.TrainingJobs {
		change(&s.TrainingJobs[i].Workload)
	}
}

// onDemand is true of what an apply starts only for another's sake, if at all.
func (w workload) onDemand() bool { return w.kind == container.Worker || w.kind == container.Training }

func (all workloads) names() []string { return slices.Sorted(maps.Keys(all)) }

// closure lists the named workloads and all that they depend on, dependencies first.
func (all workloads) closure(names []string) (ordered []string) {
	seen := map[string]bool{}
	var visit func(names []string)
	visit = func(names []string) {
		for _, name := range names {
			if w, known := all[name]; known && !seen[name] {
				seen[name] = true
				visit(w.DependsOn)
				ordered = append(ordered, name)
			}
		}
	}
	visit(names)
	return ordered
}

// QualifiedName means a workload from anywhere on the bridge. No real domain ends so.
func QualifiedName(app, workload string) string {
	return strings.ToLower(workload) + "." + app + ".yoq"
}

func (w workload) containerName(app string, replica int) string {
	return cmp.Or(w.ContainerName, shortened(fmt.Sprintf("%s-%s-%d", app, w.Name, replica)))
}

// stagedName is what a container is called at a stage, if it is called name when current.
func stagedName(name string, stage container.Stage) string {
	if stage == container.Current {
		return name
	}
	return shortened(name + "-" + string(stage))
}

// shortened fits a name into a DNS label.
func shortened(name string) string {
	if len(name) <= 63 {
		return name
	}
	return fmt.Sprintf("%s%.4x", name[:55], sha256.Sum256([]byte(name)))
}

func volumeName(app string, v manifest.Volume) string { return cmp.Or(v.StoredAs, app+"_"+v.Name) }

// secretName keeps an app's own secrets apart from the user's, and from other apps'.
func secretName(s manifest.Snapshot, name string) string {
	if slices.ContainsFunc(s.Secrets, func(own manifest.Secret) bool { return own.Name == name }) {
		return s.App + "/" + name
	}
	return name
}

// replicas is how many containers a workload has, whether or not they are to run.
func (w workload) replicas(o state.Override) int {
	switch {
	case w.mesh != nil:
		return w.mesh.WorldSize
	case w.kind != container.Service:
		return 1
	case o.Scale != nil && o.From == w.service.Replicas:
		return *o.Scale
	}
	return w.service.Replicas
}
