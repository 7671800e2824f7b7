package api

import (
	"cmp"
	"encoding/json"
	"net/http"

	"yoq/internal/app"
	"yoq/internal/view"
	"yoq/manifest"
)

// A deployment is a short form of a snapshot.
type deployment struct {
	App      string            `json:"volume_app"`
	Services []deployedService `json:"services"`
}

type deployedService struct {
	Name           string  `json:"name"`
	Image          string  `json:"image"`
	Command        command `json:"command"`
	CPULimit       int64   `json:"cpu_limit"`
	MemoryLimitMB  int32   `json:"memory_limit_mb"`
	GPULimit       int     `json:"gpu_limit"`
	GPUModel       string  `json:"gpu_model"`
	GPUVRAMMinMB   int64   `json:"gpu_vram_min_mb"`
	GangWorldSize  int     `json:"gang_world_size"`
	GPUsPerRank    int     `json:"gpus_per_rank"`
	RequiredLabels string  `json:"required_labels"`
}

// A command is a list or, as in a Dockerfile, a line for the shell.
type command []string

func (c *command) UnmarshalJSON(data []byte) error {
	var line string
	if json.Unmarshal(data, &line) != nil {
		return json.Unmarshal(data, (*[]string)(c))
	} else if line != "" {
		*c = command{"/bin/sh", "-c", line}
	}
	return nil
}

// A sparseService has only some of a snapshot's keys, so that the others get their defaults.
type sparseService struct {
	Name          string            `json:"name"`
	Image         string            `json:"image"`
	Command       []string          `json:"command"`
	CPUs          float64           `json:"cpus"`
	Memory        int64             `json:"memory"`
	CPULimit      int64             `json:"cpu_limit,omitempty"`
	MemoryLimitMB int32             `json:"memory_limit_mb,omitempty"`
	Labels        string            `json:"required_labels"`
	GPU           *manifest.GPU     `json:"gpu,omitempty"`
	Mesh          *manifest.GPUMesh `json:"gpu_mesh,omitempty"`
}

func (d deployedService) sparse() sparseService {
	s := sparseService{
		Name: d.Name, Image: d.Image, Command: d.Command, Labels: d.RequiredLabels,
		CPULimit: d.CPULimit, CPUs: float64(d.CPULimit) / 1000,
		MemoryLimitMB: d.MemoryLimitMB, Memory: int64(d.MemoryLimitMB) << 20,
	}
	if d.GPULimit != 0 || d.GPUModel != "" || d.GPUVRAMMinMB != 0 {
		s.GPU = &manifest.GPU{Count: cmp.Or(d.GPULimit, 1), Model: d.GPUModel, VRAMMinMB: d.GPUVRAMMinMB}
	}
	if d.GangWorldSize != 0 {
		s.Mesh = &manifest.GPUMesh{WorldSize: d.GangWorldSize, GPUsPerRank: cmp.Or(d.GPUsPerRank, 1), MasterPort: manifest.DefaultMasterPort}
	}
	return s
}

// snapshot goes by way of JSON, so that it gets the defaults and the checks of any other.
func (d deployment) snapshot() (*manifest.App, error) {
	data, err := json.Marshal(struct {
		App      string          `json:"app_name"`
		Services []sparseService `json:"services"`
	}{cmp.Or(d.App, "deploy"), view.Map(d.Services, deployedService.sparse)})
	if err != nil {
		return nil, err
	}
	return parseSnapshot(data)
}

// deploy adds services to an app or replaces them, and leaves its others alone.
func (s *Server) deploy(w http.ResponseWriter, r *http.Request) error {
	d, err := decode[deployment](r)
	if err != nil {
		return err
	}
	var options app.Options
	for _, asked := range d.Services {
		if asked.RequiredLabels != "" && s.cluster == nil {
			return failf(http.StatusBadRequest, "%s asks to be placed by labels, and this host is in no cluster; drop that key", clip(asked.Name))
		}
		options.Only = append(options.Only, asked.Name)
	}
	posted, err := d.snapshot()
	if err != nil {
		return err
	}
	return s.applySnapshot(w, r, posted, options)
}
