package registry

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"

	"github.com/docker/cli/cli/config/configfile"
	"github.com/docker/cli/cli/config/types"
	"github.com/google/go-containerregistry/pkg/authn"
)

// dockerConfigDir is empty for a user without a home.
func dockerConfigDir() string {
	if dir := os.Getenv("DOCKER_CONFIG"); dir != "" {
		return dir
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".docker")
	}
	return ""
}

func loadDockerConfig() (*configfile.ConfigFile, error) {
	dir := dockerConfigDir()
	if dir == "" {
		return configfile.New(""), nil
	}
	config := configfile.New(filepath.Join(dir, "config.json"))
	text, err := readText(config.Filename)
	if errors.Is(err, fs.ErrNotExist) {
		return config, nil
	}
	if err != nil {
		return nil, err
	}
	if err := config.LoadFromReader(bytes.NewReader(text)); err != nil {
		return nil, fmt.Errorf("%s: %w; mend or remove the file", config.Filename, err)
	}
	return config, nil
}

// credentialKey is the name under which Docker files a registry's credentials.
func credentialKey(host string) string {
	if host == DockerHub {
		return authn.DefaultAuthKey
	}
	return host
}

func storedCredentials(host string) (authn.AuthConfig, error) {
	config, err := loadDockerConfig()
	if err != nil {
		return authn.AuthConfig{}, err
	}
	key := credentialKey(host)
	c, err := storeFor(config, key).Get(key)
	if err != nil {
		return authn.AuthConfig{}, helperError(config, err)
	}
	return authn.AuthConfig{Username: c.Username, Password: c.Password, IdentityToken: c.IdentityToken, RegistryToken: c.RegistryToken}, nil
}

func helperError(config *configfile.ConfigFile, err error) error {
	if err == nil || (config.CredentialsStore == "" && len(config.CredentialHelpers) == 0) {
		return err
	}
	return &failure{fmt.Sprintf("%s; check credsStore and credHelpers in %s", oneLine(err.Error()), config.Filename), err}
}

// Login checks a password with the registry, then stores it as Docker would.
func Login(ctx context.Context, host, user, password string) error {
	if user == "" || password == "" {
		return errors.New("both a user name and a password are needed")
	}
	config, err := loadDockerConfig()
	if err != nil {
		return err
	}
	if config.Filename == "" {
		return errors.New("nowhere to keep the password; set HOME or DOCKER_CONFIG")
	}
	e, err := Origin(host)
	if err != nil {
		return err
	}
	c, err := connect(ctx, e, func() (authn.AuthConfig, error) {
		return authn.AuthConfig{Username: user, Password: password}, nil
	})
	if err != nil {
		return err
	}
	defer c.Close()

	_, err = c.call(ctx, request{method: http.MethodGet, url: c.base.JoinPath("/")}, http.StatusOK)
	if denied(err) {
		return &failure{"wrong user name or password", err}
	}
	if err != nil {
		return err
	}
	key := credentialKey(host)
	return helperError(config, storeFor(config, key).Store(types.AuthConfig{ServerAddress: key, Username: user, Password: password}))
}

// ErrNotLoggedIn is returned by [Logout] when there is nothing to remove.
var ErrNotLoggedIn = errors.New("not logged in")

// Logout removes a registry's credentials, under any name they are filed by.
func Logout(host string) error {
	config, err := loadDockerConfig()
	if err != nil {
		return err
	}
	keys := map[string]bool{credentialKey(host): true}
	for key := range config.AuthConfigs {
		keys[key] = CanonicalHost(key) == host
	}
	result := ErrNotLoggedIn
	for key, matches := range keys {
		if !matches {
			continue
		}
		store := storeFor(config, key)
		stored, err := store.Get(key)
		if err != nil {
			return helperError(config, err)
		}
		if stored.Password == "" && stored.IdentityToken == "" && stored.RegistryToken == "" {
			continue
		}
		if err := store.Erase(key); err != nil {
			return helperError(config, err)
		}
		result = nil
	}
	return result
}
