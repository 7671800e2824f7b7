package main

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"yoq/build"
	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/engine"
)

// parseFields parses "key=value,…", in which only the given keys may appear.
func parseFields(s string, keys ...string) (map[string]string, error) {
	record, err := csv.NewReader(strings.NewReader(s)).Read()
	if err != nil {
		return nil, errors.New("not a list of fields; write key=value between commas")
	}
	fields := map[string]string{}
	for _, field := range record {
		key, value, ok := strings.Cut(field, "=")
		if !ok || !slices.Contains(keys, key) {
			return nil, fmt.Errorf("bad field %q; write key=value, where key is one of %s", field, strings.Join(keys, ", "))
		}
		fields[key] = value
	}
	return fields, nil
}

// secretSource is a file or else a variable.
type secretSource struct{ id, file, variable string }

const maxSecret = 1 << 20

func parseSecret(s string) (secretSource, error) {
	fields, err := parseFields(s, "id", "type", "src", "source", "env")
	if err != nil {
		return secretSource{}, err
	}
	secret := secretSource{fields["id"], cmp.Or(fields["src"], fields["source"]), fields["env"]}
	_, isVariable := os.LookupEnv(secret.id)
	switch kind := fields["type"]; {
	case secret.id == "" || kind != "" && kind != "env" && kind != "file":
		return secret, errors.New("bad secret; write id=NAME,src=FILE or id=NAME,env=VARIABLE")
	case kind == "env", kind == "" && secret.file == "" && (isVariable || secret.variable != ""):
		return secretSource{id: secret.id, variable: cmp.Or(secret.variable, secret.file, secret.id)}, nil
	}
	return secretSource{id: secret.id, file: cmp.Or(secret.file, secret.id)}, nil
}

func (s secretSource) read() ([]byte, error) {
	if s.file == "" {
		value, ok := os.LookupEnv(s.variable)
		if !ok {
			return nil, fmt.Errorf("the variable %s is not set; export it", s.variable)
		}
		return []byte(value), nil
	}
	f, err := os.Open(s.file)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	value, err := io.ReadAll(io.LimitReader(f, maxSecret+1))
	if len(value) > maxSecret {
		return nil, fmt.Errorf("%s is larger than 1 MiB; use --build-context for large files", s.file)
	}
	return value, err
}

func addAgent(agents map[string]string) func(string) error {
	return func(s string) error {
		id, socket, _ := strings.Cut(s, "=")
		socket, err := filepath.Abs(cmp.Or(socket, os.Getenv("SSH_AUTH_SOCK")))
		if info, statErr := os.Stat(socket); err != nil || statErr != nil || info.Mode().Type() != fs.ModeSocket {
			return errors.New("there is no agent's socket there; start ssh-agent, and add your key to it")
		}
		agents[id] = socket
		return nil
	}
}

func parseStrictCache(s string) (bool, error) {
	mode, err := oneOf("traced", "strict")(s)
	return mode == "strict", err
}

func parseCacheLocation(s string) (build.CacheLocation, error) {
	fields := map[string]string{"type": "registry", "ref": s}
	if container.IsPath(s) {
		return build.CacheLocation{Dir: s}, nil
	} else if strings.Contains(s, "=") {
		// Every stage is always kept, which is Docker's mode=max and covers its mode=min.
		var err error
		if fields, err = parseFields(s, "type", "ref", "src", "dest", "mode"); err != nil {
			return build.CacheLocation{}, err
		}
	}
	switch dir := cmp.Or(fields["src"], fields["dest"]); {
	case fields["type"] == "local" && dir != "":
		return build.CacheLocation{Dir: dir}, nil
	case fields["type"] == "registry":
		_, err := image.ParseReference(fields["ref"])
		return build.CacheLocation{Ref: fields["ref"]}, err
	}
	return build.CacheLocation{}, errors.New("unknown place; write type=registry,ref=IMAGE, or type=local with src= or dest=")
}

func parseOutput(s string) (engine.Output, error) {
	switch {
	case s == "-":
		return engine.Output{Type: engine.TarOutput, Path: s}, nil
	case s != "" && !strings.Contains(s, "="):
		return engine.Output{Type: engine.LocalOutput, Path: s}, nil
	}
	fields, err := parseFields(s, "type", "dest")
	if err != nil {
		return engine.Output{}, err
	}
	output := engine.Output{Type: engine.OutputType(fields["type"]), Path: fields["dest"]}
	known := []engine.OutputType{engine.LocalOutput, engine.TarOutput, engine.OCIOutput, engine.DockerOutput}
	if !slices.Contains(known, output.Type) || output.Path == "" || output.Type == engine.LocalOutput && output.Path == "-" {
		return output, errors.New("unknown output; write type=local, tar, oci or docker, and dest=PATH")
	}
	return output, nil
}
