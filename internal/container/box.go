package container

import "cmp"

// Box marks a project's sandbox. Its first process is yoq's own and idle, and it
// reaches neither the host nor other containers unless a rule names them.
type Box struct {
	// Dir is the project's, with no symlink in it.
	Dir         string `json:"dir"`
	Description string `json:"description,omitempty"`
	// Backend is the OCI runtime that runs its programs, or empty for yoq's own.
	Backend string `json:"backend,omitempty"`
	// Allow, unless empty, has the targets that are all that it reaches.
	Allow []string `json:"allow,omitempty"`
	// FrontMatter is a hash of the Yolofile's when the box was made.
	FrontMatter string `json:"front_matter,omitempty"`
	// Provisioned maps a script's name to the hash of what last succeeded under it.
	Provisioned map[string]string `json:"provisioned,omitempty"`
}

// OwnBackend is what users call yoq's own runtime, which a [Box] stores as no backend.
const OwnBackend = "yoq"

// Runtime names the backend as users do.
func (b *Box) Runtime() string { return cmp.Or(b.Backend, OwnBackend) }
