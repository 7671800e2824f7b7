package view

import (
	"crypto/sha256"
	"fmt"
	"time"

	"yoq/internal/app"
	"yoq/internal/state"
)

// Config is one version of a config, without its content.
type Config struct {
	Name    string `json:"name"`
	Version int    `json:"version"`
	Size    int64  `json:"size_bytes"`
	Digest  string `json:"digest"`
	Created int64  `json:"created_at"`
}

// NewConfig describes c.
func NewConfig(c state.Config) Config {
	return Config{c.Name, c.Version, int64(len(c.Content)), fmt.Sprintf("sha256:%x", sha256.Sum256(c.Content)), c.Created.Unix()}
}

// The listings of configs, and of what a workload runs with.
var (
	Configs = Listing[Config]{[]string{"NAME", "VERSION", "SIZE", "DIGEST", "CREATED"}, func(c Config) []string {
		return []string{c.Name, fmt.Sprint(c.Version), Size(c.Size), shortDigest(c.Digest), Since(time.Unix(c.Created, 0)) + " ago"}
	}}
	Settings = Listing[app.Setting]{[]string{"SETTING", "FROM", "VALUE"}, func(s app.Setting) []string { return []string{s.Key, s.Source, s.Value} }}
)
