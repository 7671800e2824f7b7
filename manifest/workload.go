package manifest

// Workload is what services, workers, crons and training jobs have in common.
// Their names differ from each other's in more than case.
type Workload struct {
	Name string `json:"name"`
	// Image is also the name that Build gives its result.
	Image    string `json:"image"`
	Build    *Build `json:"build,omitempty"`
	Platform string `json:"platform,omitempty"`
	// Pull is "always" or "never"; by default a missing image is pulled.
	Pull string `json:"pull,omitempty"`

	// Entrypoint is the image's if nil, and none if empty.
	Entrypoint []string `json:"entrypoint,omitzero"`
	Command    []string `json:"command"`
	// Env is "NAME=value", with the env files merged in.
	Env        []string `json:"env"`
	WorkingDir string   `json:"working_dir,omitempty"`
	User       string   `json:"user,omitempty"`

	Volumes []Mount     `json:"volumes"`
	Secrets []SecretUse `json:"secrets,omitempty"`
	Files   []File      `json:"files,omitempty"`
	Configs []ConfigUse `json:"configs,omitempty"`

	// DependsOn names services, which must be healthy first, and workers,
	// which must have succeeded.
	DependsOn []string `json:"depends_on"`
	// Dependencies qualifies some of them.
	Dependencies map[string]Dependency `json:"dependencies,omitempty"`

	// Networks gives its further names on each of [Snapshot.Networks] that it is on.
	Networks map[string][]string `json:"networks,omitempty"`
	// NetworkMode is "host" or "none"; by default it is on the bridge.
	NetworkMode string `json:"network_mode,omitempty"`

	// Memory, in bytes, and Pids have the defaults of `yoq run` if 0, and no limit if -1.
	Memory int64   `json:"memory,omitempty"`
	Pids   int64   `json:"pids,omitempty"`
	CPUs   float64 `json:"cpus,omitempty"`

	Options
}

// Options are lesser settings of a container. Each is written, and has the
// default, as the flag of `yoq run` that it is named after.
type Options struct {
	ContainerName string            `json:"container_name,omitempty"`
	Hostname      string            `json:"hostname,omitempty"`
	Labels        map[string]string `json:"labels,omitempty"`
	Init          bool              `json:"init,omitempty"`
	TTY           bool              `json:"tty,omitempty"`
	Interactive   bool              `json:"interactive,omitempty"`
	ReadOnly      bool              `json:"read_only,omitempty"`
	KeepID        bool              `json:"keep_id,omitempty"`
	ShmSize       int64             `json:"shm_size,omitempty"`
	CPUWeight     uint64            `json:"cpu_weight,omitempty"`
	StopSignal    string            `json:"stop_signal,omitempty"`
	StopTimeout   *Duration         `json:"stop_timeout,omitempty"`
	GroupAdd      []string          `json:"group_add,omitempty"`
	CapAdd        []string          `json:"cap_add,omitempty"`
	CapDrop       []string          `json:"cap_drop,omitempty"`
	Devices       []string          `json:"devices,omitempty"`
	Ulimits       []string          `json:"ulimits,omitempty"`
	Sysctls       []string          `json:"sysctls,omitempty"`
	ExtraHosts    []string          `json:"extra_hosts,omitempty"`
	DNS           []string          `json:"dns,omitempty"`
	DNSSearch     []string          `json:"dns_search,omitempty"`
	LogOptions    []string          `json:"log_options,omitempty"`
}

// Dependency qualifies an entry of [Workload.DependsOn].
type Dependency struct {
	// StartOnly does not wait for a service's health.
	StartOnly bool `json:"start_only,omitempty"`
	// Optional goes on if it fails.
	Optional bool `json:"optional,omitempty"`
	// Restart has the dependent restarted when the service is replaced.
	Restart bool `json:"restart,omitempty"`
}

// Build says how an image is made.
type Build struct {
	Context string `json:"context"`
	// File is the context's Dockerfile or build.toml by default. Inline is a Dockerfile's text, in its place.
	File    string            `json:"file,omitempty"`
	Inline  string            `json:"inline,omitempty"`
	Target  string            `json:"target,omitempty"`
	Args    map[string]string `json:"args,omitempty"`
	Labels  map[string]string `json:"labels,omitempty"`
	Tags    []string          `json:"tags,omitempty"`
	Network string            `json:"network,omitempty"`
	NoCache bool              `json:"no_cache,omitempty"`
	Pull    bool              `json:"pull,omitempty"`
	// Contexts are as --build-context takes them.
	Contexts map[string]string `json:"contexts,omitempty"`
	// Secrets maps an id in the Dockerfile to a secret's name.
	Secrets map[string]string `json:"secrets,omitempty"`
}

// Mount puts storage into a container.
type Mount struct {
	Kind MountKind `json:"kind"`
	// Source is a host path, or the name of one of [Snapshot.Volumes].
	Source   string `json:"source"`
	Target   string `json:"target"`
	ReadOnly bool   `json:"read_only,omitempty"`
	// Create makes a directory for a bind's source, if there is nothing there.
	Create bool `json:"create,omitempty"`
	// NoCopy keeps an empty volume from being filled from the image.
	NoCopy bool `json:"no_copy,omitempty"`
	// Options are a tmpfs's.
	Options []string `json:"options,omitempty"`
}

// MountKind says what is mounted.
type MountKind string

// The kinds of mount. The last two have no source.
const (
	BindMount      MountKind = "bind"
	NamedMount     MountKind = "named"
	AnonymousMount MountKind = "anonymous"
	TmpfsMount     MountKind = "tmpfs"
)

// SecretUse hands a secret to a container, as a file or as a variable.
type SecretUse struct {
	Name string `json:"name"`
	// Target is the file's absolute path. Either it or Env is set.
	Target string `json:"target,omitempty"`
	Env    string `json:"env,omitempty"`
	Access
}

// File is text that a container finds at a path.
type File struct {
	Target  string `json:"target"`
	Content string `json:"content"`
	Access
}

// ConfigUse has a container find a stored config at a path.
type ConfigUse struct {
	Name string `json:"name"`
	// Version is 0 to follow the latest.
	Version int    `json:"version,omitempty"`
	Target  string `json:"target"`
	Access
	// A new version is swapped in, and followed by Signal if that is set. With
	// Rollout it replaces the containers instead.
	Signal  string `json:"signal,omitempty"`
	Rollout bool   `json:"rollout,omitempty"`
}

// Access is a file's owner and mode. The zero mode means 0444.
type Access struct {
	UID  uint32 `json:"uid,omitempty"`
	GID  uint32 `json:"gid,omitempty"`
	Mode uint32 `json:"mode,omitempty"`
}

// Worker runs to its end: before what depends on it, or when asked.
type Worker struct {
	Workload
	GPU     *GPU     `json:"gpu,omitempty"`
	GPUMesh *GPUMesh `json:"gpu_mesh,omitempty"`
}

// Cron runs again and again. Either Every or Schedule is set.
type Cron struct {
	Workload
	Every Duration `json:"every,omitempty"`
	// Schedule is five fields as in crontab(5), in Timezone or else the host's.
	Schedule string `json:"schedule,omitempty"`
	Timezone string `json:"timezone,omitempty"`
}

// GPU asks for accelerators.
type GPU struct {
	Count     int    `json:"count"` // -1 for all
	Model     string `json:"model,omitempty"`
	VRAMMinMB int64  `json:"vram_min_mb,omitempty"`
	// Devices names them by index or UUID, in place of Count.
	Devices []string `json:"devices,omitempty"`
	// Share is "time" or "mps" if others that say the same may have them too.
	Share string `json:"share,omitempty"`
}

// DefaultMasterPort is where rank 0 awaits the others, as in PyTorch.
const DefaultMasterPort = 29500

// GPUMesh runs a workload as ranks that start together.
type GPUMesh struct {
	WorldSize   int    `json:"world_size"`
	GPUsPerRank int    `json:"gpus_per_rank"`
	MasterPort  uint16 `json:"master_port"`
}
