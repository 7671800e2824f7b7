package api

import (
	"cmp"
	"encoding/json"
	"net/http"

	"yoq/internal/app"
	"yoq/manifest"
)

// A deployment is a short form of a snapshot.
type deployment struct {
	App      string `json:"volume_app"`
	Services []struct {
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
	} `json:"services"`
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

// deploy adds services to an app or replaces them, and leaves its others alone.
func (s *Server) deploy(w http.ResponseWriter, r *http.Request) error {
	d, err := decode[deployment](r)
	if err != nil {
		return err
	}
	type service struct {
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
	snapshot := struct {
		App      string    `json:"app_name"`
		Services []service `json:"services"`
	}{App: cmp.Or(d.App, "deploy")}
	var options app.Options
	for _, asked := range d.Services {
		var gpus *manifest.GPU
		var mesh *manifest.GPUMesh
		if asked.GPULimit != 0 || asked.GPUModel != "" || asked.GPUVRAMMinMB != 0 {
			gpus = &manifest.GPU{Count: cmp.Or(asked.GPULimit, 1), Model: asked.GPUModel, VRAMMinMB: asked.GPUVRAMMinMB}
		}
		if asked.GangWorldSize != 0 {
			mesh = &manifest.GPUMesh{WorldSize: asked.GangWorldSize, GPUsPerRank: cmp.Or(asked.GPUsPerRank, 1), MasterPort: manifest.DefaultMasterPort}
		}
		if asked.RequiredLabels != "" && s.cluster == nil {
			return failf(http.StatusBadRequest, "%s asks to be placed by labels, and this host is in no cluster; drop that key", clip(asked.Name))
		}
		snapshot.Services = append(snapshot.Services, service{
			asked.Name, asked.Image, asked.Command, float64(asked.CPULimit) / 1000, int64(asked.MemoryLimitMB) << 20, asked.CPULimit, asked.MemoryLimitMB, asked.RequiredLabels, gpus, mesh,
		})
		options.Only = append(options.Only, asked.Name)
	}
	data, err := json.Marshal(snapshot) // so that it gets the defaults and the checks of any other
	if err != nil {
		return err
	}
	posted, err := parseSnapshot(data)
	if err != nil {
		return err
	}
	return s.applySnapshot(w, r, posted, options)
}
