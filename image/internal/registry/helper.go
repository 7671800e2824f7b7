package registry

import (
	"context"
	"io"
	"os"
	"os/exec"

	"github.com/docker/cli/cli/config/configfile"
	"github.com/docker/cli/cli/config/credentials"
	"github.com/docker/cli/cli/config/memorystore"
	"github.com/docker/cli/cli/config/types"
	"github.com/docker/docker-credential-helpers/client"
	helpers "github.com/docker/docker-credential-helpers/credentials"

	"yoq/internal/asuser"
)

// tokenUser stands in for the user's name when the secret is an identity token.
const tokenUser = "<token>"

// storeFor is Docker's choice of store, but runs a helper as the user.
func storeFor(config *configfile.ConfigFile, key string) credentials.Store {
	name, chosen := config.CredentialHelpers[key]
	if !chosen {
		name = config.CredentialsStore
	}
	if name == "" {
		return config.GetCredentialsStore(key)
	}
	return behindEnvironment(helperStore{credentials.NewFileStore(config), func(args ...string) client.Program {
		cmd := asuser.Command(context.Background(), "docker-credential-"+name, args...)
		cmd.Stderr = os.Stderr
		return helperProgram{cmd}
	}})
}

// behindEnvironment puts the credentials of DOCKER_AUTH_CONFIG in front of store's.
func behindEnvironment(store credentials.Store) credentials.Store {
	given, _ := configfile.New("").GetCredentialsStore("").GetAll() // Without a file, it has only those.
	if len(given) == 0 {
		return store
	}
	both, _ := memorystore.New(memorystore.WithAuthConfig(given), memorystore.WithFallbackStore(store)) // These options cannot fail.
	return both
}

type helperProgram struct{ *exec.Cmd }

func (p helperProgram) Input(in io.Reader) { p.Stdin = in }

// helperStore keeps secrets with a helper, and only the registry's name in the file.
type helperStore struct {
	file   credentials.Store
	helper client.ProgramFunc
}

func (s helperStore) GetAll() (map[string]types.AuthConfig, error) { return s.file.GetAll() }

func (s helperStore) Get(key string) (types.AuthConfig, error) {
	found, err := client.Get(s.helper, key)
	switch {
	case helpers.IsErrCredentialsNotFound(err):
		return types.AuthConfig{}, nil
	case err != nil:
		return types.AuthConfig{}, err
	case found.Username == tokenUser:
		return types.AuthConfig{IdentityToken: found.Secret}, nil
	}
	return types.AuthConfig{Username: found.Username, Password: found.Secret}, nil
}

func (s helperStore) Store(auth types.AuthConfig) error {
	secret := &helpers.Credentials{ServerURL: auth.ServerAddress, Username: auth.Username, Secret: auth.Password}
	if err := client.Store(s.helper, secret); err != nil {
		return err
	}
	return s.file.Store(types.AuthConfig{ServerAddress: auth.ServerAddress})
}

func (s helperStore) Erase(key string) error {
	if err := client.Erase(s.helper, key); err != nil {
		return err
	}
	return s.file.Erase(key)
}
