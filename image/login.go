package image

import (
	"context"
	"fmt"

	"yoq/image/internal/registry"
)

// ErrNotLoggedIn is returned by [Logout] when no credentials were stored.
var ErrNotLoggedIn = registry.ErrNotLoggedIn

// Login checks a password with a registry, given as a host or URL, and stores
// it where Docker would: with a credential helper, or in config.json. An empty
// server means Docker Hub.
func Login(ctx context.Context, server, user, password string, _ Options) error {
	host := registry.CanonicalHost(server)
	if !validHost(host) {
		return fmt.Errorf("invalid registry %.300q: write a host name or address, with an optional port", server)
	}
	if err := registry.Login(ctx, host, user, password); err != nil {
		return fmt.Errorf("log in to %s: %w", host, err)
	}
	return nil
}

// Logout removes what [Login] stored.
func Logout(server string) error {
	host := registry.CanonicalHost(server)
	if err := registry.Logout(host); err != nil {
		return fmt.Errorf("log out of %s: %w", host, err)
	}
	return nil
}
