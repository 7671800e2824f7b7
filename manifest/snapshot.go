// Package manifest reads an app's description, a TOML manifest or a Compose
// file, into one [Snapshot].
//
// Loading reads files and the environment, and has no other effect: it needs
// no network, image or state. A snapshot has every default filled in and every
// host path absolute, and holds no secret's value.
package manifest

import (
	"encoding/json"
	"fmt"
	"math"
	"time"
)

// Snapshot is all that an app is to be. It is stored and sent as JSON, so a
// key's meaning never changes, and a new key's zero value must mean what its
// absence did. Each list is sorted by name.
type Snapshot struct {
	// App is a DNS label in lower case, but may have underscores.
	App          string        `json:"app_name"`
	Services     []Service     `json:"services"`
	Workers      []Worker      `json:"workers"`
	Crons        []Cron        `json:"crons"`
	TrainingJobs []TrainingJob `json:"training_jobs"`

	// Volumes has every named volume that is mounted or declared.
	Volumes []Volume `json:"volumes,omitempty"`
	// Networks is empty if all workloads share one that is open to other containers.
	Networks []Network `json:"networks,omitempty"`
	// Secrets are those that the app brings. Any other is the secret store's.
	Secrets []Secret `json:"secrets,omitempty"`
	Backup  *Backup  `json:"backup,omitempty"`
}

// Duration is a number of seconds in JSON.
type Duration time.Duration

// MarshalJSON writes a fraction only if there is one.
func (d Duration) MarshalJSON() ([]byte, error) { return json.Marshal(time.Duration(d).Seconds()) }

// UnmarshalJSON reads what MarshalJSON wrote.
func (d *Duration) UnmarshalJSON(data []byte) error {
	var seconds float64
	if err := json.Unmarshal(data, &seconds); err != nil {
		return err
	}
	if seconds < 0 || seconds >= math.MaxInt64/1e9 {
		return fmt.Errorf("%s is not a duration; give a number of seconds", data)
	}
	*d = Duration(math.Round(seconds * 1e9))
	return nil
}

// Volume is storage that outlasts containers.
type Volume struct {
	Name   string `json:"name"`
	Driver Driver `json:"driver"`
	// Path is the host's directory, the NFS export or the parallel mount.
	Path    string `json:"path,omitempty"`
	Server  string `json:"server,omitempty"`
	Options string `json:"options,omitempty"`
	// StoredAs is its name in `yoq volume ls`; by default "APP_NAME".
	StoredAs string `json:"stored_as,omitempty"`
	// External says that it must exist already, and is never removed with the app.
	External bool              `json:"external,omitempty"`
	Labels   map[string]string `json:"labels,omitempty"`
}

// Driver says where a volume's files are.
type Driver string

// The drivers.
const (
	LocalDriver    Driver = "local"
	HostDriver     Driver = "host"
	NFSDriver      Driver = "nfs"
	ParallelDriver Driver = "parallel"
)

// Network is a group of workloads that reach each other, and no other container.
type Network struct {
	Name string `json:"name"`
	// SharedAs joins it to other apps' networks of that name; by default "APP_NAME".
	SharedAs string `json:"shared_as,omitempty"`
	// Internal gives it no way to the host or the outside.
	Internal bool `json:"internal,omitempty"`
}

// Secret says where an app's own secret is read from, each time that the app
// is applied. One source is set.
type Secret struct {
	Name string `json:"name"`
	File string `json:"file,omitempty"`
	// Variable names one of [App.Environment].
	Variable string `json:"variable,omitempty"`
}

// Backup has the state database saved at intervals.
type Backup struct {
	Every     Duration `json:"every"`
	OutputDir string   `json:"output_dir"`
	Encrypt   bool     `json:"encrypt"`
}
