package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"yoq/internal/container"
	"yoq/internal/secret"
	"yoq/internal/state"
)

// SecretNames lists the secrets in order.
func (e *Engine) SecretNames(ctx context.Context) ([]string, error) { return e.db.SecretNames(ctx) }

// Secret returns a secret's value. If there is none, the error is [state.ErrNotFound].
func (e *Engine) Secret(ctx context.Context, name string) ([]byte, error) {
	if err := container.CheckSecretName(name); err != nil {
		return nil, err
	}
	sealed, err := e.db.Secret(ctx, name)
	if err != nil {
		return nil, err
	}
	return e.Unseal(name, sealed)
}

// Unseal undoes [Engine.Seal].
func (e *Engine) Unseal(name string, sealed []byte) ([]byte, error) {
	key, err := e.readKey()
	if err != nil {
		return nil, err
	}
	value, err := key.Open(name, sealed)
	switch {
	case errors.Is(err, secret.ErrWrongKey):
		return nil, fmt.Errorf("secret %s was %w than %s; %s", name, err, e.keyFile(), keyRemedy)
	case err != nil:
		return nil, fmt.Errorf("secret %s: %w", name, err)
	}
	return value, nil
}

// Seal encrypts a value. [state.DB.AnySealed] must know of the place where it is stored.
func (e *Engine) Seal(ctx context.Context, name string, value []byte) ([]byte, error) {
	key, err := e.Key(ctx)
	if err != nil {
		return nil, err
	}
	return key.Seal(name, value), nil
}

func (e *Engine) storeSecret(ctx context.Context, name string, value []byte) error {
	sealed, err := e.Seal(ctx, name, value)
	if err != nil {
		return err
	}
	return e.db.PutSecret(ctx, name, sealed)
}

// SetSecret stores a secret. When it returns, running containers have the value
// in their files, and it would outlast a power cut. An equal value changes nothing.
func (e *Engine) SetSecret(ctx context.Context, name string, value []byte) error {
	if err := container.CheckSecretName(name); err != nil {
		return err
	}
	if len(value) > secret.MaxSize {
		return fmt.Errorf("the value for secret %s is larger than 1 MiB; check that it is the right one", name)
	}
	if old, err := e.Secret(ctx, name); err == nil && bytes.Equal(old, value) {
		return errors.Join(e.recoverFiles(ctx), e.db.Sync()) // Whoever stored it may have been killed.
	}
	uses := func(c state.Container) bool {
		return slices.ContainsFunc(c.Config.Secrets, func(s container.Secret) bool { return s.Name == name && s.Env == "" })
	}
	return e.changeFiles(ctx, uses, func() error { return e.storeSecret(ctx, name, value) })
}

// RotateSecret seals a secret's value afresh.
func (e *Engine) RotateSecret(ctx context.Context, name string) error {
	held, err := e.run.Locks().Take(e.filesLock()) // or an old value could overwrite a new
	if err != nil {
		return err
	}
	defer held.Close()
	value, err := e.Secret(ctx, name)
	if err != nil {
		return err
	}
	return e.storeSecret(ctx, name, value)
}

// RemoveSecret deletes a secret that no container has. It needs no key.
func (e *Engine) RemoveSecret(ctx context.Context, name string) error {
	if err := container.CheckSecretName(name); err != nil {
		return err
	}
	held, err := e.run.Locks().Take(e.filesLock()) // or a rotation could bring it back
	if err != nil {
		return err
	}
	defer held.Close()
	return e.db.DeleteSecret(ctx, name)
}

// maxVariable is the kernel's MAX_ARG_STRLEN, which counts the name and a NUL.
const maxVariable = 128 << 10

// secretEnv returns the variables that hold secrets. They must never reach a
// [container.Config] that is stored, shown or validated.
func (e *Engine) secretEnv(ctx context.Context, secrets []container.Secret) (env []string, err error) {
	for _, s := range secrets {
		if s.Env == "" {
			continue
		}
		value, err := e.Secret(ctx, s.Name)
		if err != nil {
			return nil, err
		}
		variable := s.Env + "=" + string(value)
		if len(variable) >= maxVariable || slices.Contains(value, 0) {
			return nil, fmt.Errorf("secret %s has a NUL byte or more than 128 KiB, which the variable %s cannot hold; pass it as a file", s.Name, s.Env)
		}
		env = append(env, variable)
	}
	return env, nil
}
