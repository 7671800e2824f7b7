package engine

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"

	"yoq/internal/atomicfile"
	"yoq/internal/textfile"
	"yoq/network"
)

// The network's settings are a file, so that doctor can read them without the database.
type networkFile struct {
	Version int `json:"version"`
	network.Settings
}

const networkFileVersion = 1

func networkPath(home string) string { return filepath.Join(home, "network.json") }

// storedSettings returns an error that is [fs.ErrNotExist] if none were ever set.
func storedSettings(home string) (network.Settings, error) {
	text, err := textfile.Read(networkPath(home), 1<<16)
	if err != nil {
		return network.Settings{}, err
	}
	var file networkFile
	if err = json.Unmarshal([]byte(text), &file); err == nil && file.Version > networkFileVersion {
		return network.Settings{}, fmt.Errorf("%s has format %d, and this yoq knows up to %d; upgrade yoq",
			networkPath(home), file.Version, networkFileVersion)
	}
	if err = cmp.Or(err, file.Validate()); err != nil {
		return network.Settings{}, fmt.Errorf("%s is damaged: %w; delete it, and run `yoq network config` again", networkPath(home), err)
	}
	return file.Settings, nil
}

// networkSettings falls back on those in force, as the bridge may be shared
// with a state directory that has set some.
func networkSettings(home string, registry *network.Registry) (network.Settings, error) {
	settings, err := storedSettings(home)
	if errors.Is(err, fs.ErrNotExist) {
		return registry.Settings()
	}
	return settings, err
}

// NetworkSettings returns those that the next container will get.
func (e *Engine) NetworkSettings() (network.Settings, error) {
	return networkSettings(e.home, e.addresses)
}

// ConfigureNetwork stores settings and puts them in force.
func (e *Engine) ConfigureNetwork(settings network.Settings) error {
	write := func(w io.Writer) error { return json.NewEncoder(w).Encode(networkFile{networkFileVersion, settings}) }
	// A launch in between would put the old ones back.
	held, err := e.run.Locks().Take(e.rulesLock())
	if err != nil {
		return err
	}
	defer held.Close()
	if err := e.addresses.Configure(settings); err != nil {
		return err
	}
	if err := atomicfile.Replace(networkPath(e.home), write); err != nil {
		return err
	}
	return e.keeper.Reload()
}

// applyNetworkSettings brings back what a reboot has made the registry forget.
func (e *Engine) applyNetworkSettings() error {
	settings, err := storedSettings(e.home)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return e.addresses.Configure(settings)
}
