package agent

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"yoq/internal/atomicfile"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/network"
)

// nodeFile is a node's identity, and what it must know to undo the cluster's changes.
type nodeFile struct {
	Version      int    `json:"version"`
	Key          string `json:"key"`
	WireGuardKey string `json:"wireguard_key"`
	// Servers are tried when the one that it joined through is down.
	Servers []string `json:"servers,omitempty"`

	// Before are the host's own settings.
	Before network.Settings `json:"network_before"`
	// These of the host's are the cluster's.
	Policies []wire.Policy `json:"policies,omitempty"`
	Domains  []string      `json:"domains,omitempty"`
}

const nodeFileVersion = 1

func nodePath(e *engine.Engine) string { return e.StateFile("node.json") }

func readNodeFile(e *engine.Engine) (f nodeFile, _ error) {
	text, err := os.ReadFile(nodePath(e))
	if err != nil {
		return f, err
	}
	err = json.Unmarshal(text, &f)
	if f.Version > nodeFileVersion {
		return f, fmt.Errorf("%s has format %d, and this yoq knows up to %d; upgrade yoq", nodePath(e), f.Version, nodeFileVersion)
	} else if err != nil || f.Key == "" {
		return f, fmt.Errorf("%s is damaged; delete it, and this host joins as a new node", nodePath(e))
	}
	return f, nil
}

func ensureNodeFile(e *engine.Engine) (nodeFile, error) {
	f, err := readNodeFile(e)
	if !errors.Is(err, fs.ErrNotExist) {
		return f, err
	}
	key, keyErr := wgtypes.GeneratePrivateKey()
	before, err := e.NetworkSettings()
	if err := errors.Join(keyErr, err); err != nil {
		return f, err
	}
	if before.Cluster.IsValid() {
		before = network.DefaultSettings()
	}
	f = nodeFile{Version: nodeFileVersion, Key: rand.Text() + rand.Text(), WireGuardKey: key.String(), Before: before}
	return f, f.write(e)
}

func (f nodeFile) write(e *engine.Engine) error {
	return atomicfile.Replace(nodePath(e), func(w io.Writer) error { return json.NewEncoder(w).Encode(f) })
}

func (f nodeFile) publicKey() (string, error) {
	key, err := wgtypes.ParseKey(f.WireGuardKey)
	return key.PublicKey().String(), err
}

// editFile needs the applying lock. change must replace the lists that it changes.
func (a *Agent) editFile(change func(*nodeFile)) error {
	next := a.file
	change(&next)
	if reflect.DeepEqual(next, a.file) {
		return nil
	}
	err := next.write(a.Engine)
	if err == nil {
		a.file = next
	}
	return err
}
