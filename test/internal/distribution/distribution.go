// Package distribution runs docker-registry, the reference OCI registry.
package distribution

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// Config says where a registry listens and keeps its content.
type Config struct {
	Network string // "tcp" or "unix"
	Address string
	Storage string
	Token   *TokenAuth // nil lets anyone pull and push
}

// TokenAuth makes a registry demand bearer tokens.
type TokenAuth struct {
	Realm       string `json:"realm"`
	Service     string `json:"service"`
	Issuer      string `json:"issuer"`
	Certificate string `json:"rootcertbundle"` // a PEM file
}

// Server is a running registry.
type Server struct {
	// Log is a file with a line for each request, in the combined log format.
	Log string

	process *os.Process
	exited  chan struct{}
}

// JSON is YAML too, so a quoted value can stand anywhere.
const configFile = `version: 0.1
log: {level: error}
storage:
  filesystem: {rootdirectory: %q}
  maintenance: {uploadpurging: {enabled: false}}
http: {net: %q, addr: %q, secret: test}
`

// Start returns once the registry accepts connections, or has had its
// patience to. The configuration and the log go in dir.
func Start(dir string, c Config, patience time.Duration) (*Server, error) {
	config := fmt.Appendf(nil, configFile, c.Storage, c.Network, c.Address)
	if c.Token != nil {
		token, err := json.Marshal(c.Token)
		if err != nil {
			return nil, err
		}
		config = fmt.Appendf(config, "auth: {token: %s}\n", token)
	}
	configPath := filepath.Join(dir, "registry.yml")
	if err := os.WriteFile(configPath, config, 0o600); err != nil {
		return nil, err
	}
	log, err := os.Create(filepath.Join(dir, "registry.log"))
	if err != nil {
		return nil, err
	}
	defer log.Close()

	cmd := exec.Command("docker-registry", "serve", configPath)
	// Inherited REGISTRY_* variables would override the file. Most registries end before they need to collect garbage.
	cmd.Env = []string{"OTEL_TRACES_EXPORTER=none", "GOGC=1000"}
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	s := &Server{Log: log.Name(), process: cmd.Process, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome.
		close(s.exited)
	}()

	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if conn, err := net.Dial(c.Network, c.Address); err == nil {
			return s, conn.Close()
		}
		select {
		case <-s.exited:
			output, _ := os.ReadFile(s.Log)
			return nil, fmt.Errorf("docker-registry: %s\n%s", cmd.ProcessState, output)
		case <-time.After(5 * time.Millisecond):
		}
	}
	s.Stop()
	return nil, errors.New("docker-registry did not start listening")
}

// PID returns the registry's process id.
func (s *Server) PID() int { return s.process.Pid }

// Stop kills the registry and waits for it.
func (s *Server) Stop() {
	_ = s.process.Kill() // It may have exited by itself.
	<-s.exited
}
