package container

import (
	"bytes"
	"encoding/json"
	"errors"
	"testing"
)

// storedConfig has every key of the first schema. Databases hold such rows, so
// each key must go on being read, and written back the same.
const storedConfig = `{
	"image": "app", "rootfs": "/tree", "entrypoint": ["e"], "command": ["c"], "env": ["A=1"], "user": "u", "groups": ["g"],
	"working_dir": "/w", "hostname": "h", "labels": {"l": "1"}, "tty": true, "interactive": true, "init": true,
	"network": "bridge", "ports": [{"host_ip": "127.0.0.1", "host_port": 1, "host_port_last": 2, "container_port": 3, "protocol": "udp"}],
	"publish_all": true, "exposed": [], "dns_search": ["test"], "sysctls": {"net.a": "1"},
	"extra_hosts": [{"name": "n", "address": "192.0.2.1"}], "dns": ["192.0.2.2"],
	"mounts": [{"type": "volume", "source": "s", "target": "/t", "read_only": true, "anonymous": true, "no_copy": true, "allow_sensitive": true, "options": ["o"]}],
	"devices": [{"source": "/dev/a", "target": "/dev/b"}], "read_only": true, "shm_size": 4,
	"capabilities": ["CAP_KILL"], "keep_id": true, "ulimits": [{"type": "RLIMIT_CORE", "hard": 6, "soft": 5}],
	"limits": {"memory": 7, "pids": 8, "cpu_weight": 9, "cpus": 0.5},
	"stop_signal": "INT", "stop_timeout_ns": 10, "restart": {"when": "on-failure", "limit": 11}, "auto_remove": true,
	"log": {"max_size": 12, "max_files": 13}
}`

func TestStoredConfigStillReads(t *testing.T) {
	var config Config
	if err := json.Unmarshal([]byte(storedConfig), &config); err != nil {
		t.Fatal(err)
	}
	written, err := json.Marshal(config)
	if err != nil {
		t.Fatal(err)
	}
	var before, after map[string]json.RawMessage
	if err := errors.Join(json.Unmarshal([]byte(storedConfig), &before), json.Unmarshal(written, &after)); err != nil {
		t.Fatal(err)
	}
	for key, value := range before {
		var want bytes.Buffer
		if err := json.Compact(&want, value); err != nil || !bytes.Equal(after[key], want.Bytes()) {
			t.Errorf("%s was %s, and is now %s", key, value, after[key])
		}
	}
}
