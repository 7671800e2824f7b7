package manifest

// MaxRanks bounds a job or a mesh.
const MaxRanks = 4096

// TrainingJob runs as one rank for each GPU, unless Ranks is set. Applying an app does not start it.
type TrainingJob struct {
	Workload
	GPUs       int           `json:"gpus"`
	Ranks      int           `json:"ranks,omitempty"`
	GPUType    string        `json:"gpu_type,omitempty"`
	Data       *TrainingData `json:"data,omitempty"`
	Checkpoint *Checkpoint   `json:"checkpoint,omitempty"`

	// CPULimit, in thousandths of a processor, and MemoryLimitMB are for each rank.
	CPULimit      int64 `json:"cpu_limit"`
	MemoryLimitMB int64 `json:"memory_limit_mb"`
	IBRequired    bool  `json:"ib_required"`

	SpareRanks  int  `json:"spare_ranks"`
	AutoRestart bool `json:"auto_restart"`
	MaxRestarts int  `json:"max_restarts"`
}

// TrainingData says what a job reads, and how its ranks share it out.
type TrainingData struct {
	Dataset       string `json:"dataset"`
	Sharding      string `json:"sharding"`
	Preprocessing string `json:"preprocessing,omitempty"`
}

// Checkpoint says where and how often a job saves its progress.
type Checkpoint struct {
	Path     string   `json:"path"`
	Interval Duration `json:"interval_secs"`
	Keep     int      `json:"keep"`
}

// The least that a rank is given. A job that asks for less is raised to it.
const leastRankCPU, leastRankMemoryMB = 100, 256
