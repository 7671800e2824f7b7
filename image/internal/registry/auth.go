package registry

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"
)

// authTransport signs requests to the registry's origin, and no others. It sits
// below http.Client, which therefore has no header to carry across a redirect.
type authTransport struct {
	next        http.RoundTripper
	origin      url.URL
	registry    name.Registry
	private     bool
	challenge   *transport.Challenge
	credentials func() (authn.AuthConfig, error)

	mu     sync.Mutex
	scopes []string
	header string // The Authorization header in use, if any.
}

// maxRenewals allows for a new token that expires, too, before it is used.
const maxRenewals = 2

func (t *authTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if t.challenge.Scheme == "" || !sameOrigin(req.URL, &t.origin) {
		return t.next.RoundTrip(req)
	}
	var rejected string
	for renewals := 0; ; renewals++ {
		header, err := t.authorization(req.Context(), rejected)
		if err != nil {
			return nil, err
		}
		signed, err := replay(req)
		if err != nil {
			return nil, err
		}
		if header != "" {
			signed.Header.Set("Authorization", header)
		}
		resp, err := t.next.RoundTrip(signed)
		if err != nil || resp.StatusCode != http.StatusUnauthorized || !t.bearer() || renewals == maxRenewals {
			return resp, err
		}
		discard(resp)
		rejected = header
	}
}

func (t *authTransport) bearer() bool { return strings.EqualFold(t.challenge.Scheme, "bearer") }

// addScope asks for more access from the next request on.
func (t *authTransport) addScope(repo string, access Access) {
	t.mu.Lock()
	defer t.mu.Unlock()

	if s := scope(repo, access); !slices.Contains(t.scopes, s) {
		t.scopes, t.header = append(t.scopes, s), ""
	}
}

// dropScope stops asking for access that some token services refuse outright.
func (t *authTransport) dropScope(repo string, access Access) {
	t.mu.Lock()
	defer t.mu.Unlock()

	t.scopes = slices.DeleteFunc(t.scopes, func(s string) bool { return s == scope(repo, access) })
}

func scope(repo string, access Access) string { return "repository:" + repo + ":" + string(access) }

// authorization returns the header to send, renewing it if it is the rejected
// one. Transfers whose token expires together share one renewal.
func (t *authTransport) authorization(ctx context.Context, rejected string) (string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()

	if t.header != "" && t.header != rejected {
		return t.header, nil
	}
	creds, err := t.credentials() // Each time: what a helper hands out expires too.
	switch {
	case err != nil:
		return "", settingsError{err}
	case creds.RegistryToken != "":
		t.header = "Bearer " + creds.RegistryToken
	case t.bearer():
		token, err := transport.Exchange(ctx, t.realmOwner(), authn.FromConfig(creds), t.next, t.scopes, t.challenge)
		if err != nil {
			return "", err
		}
		t.header = "Bearer " + cmp.Or(token.Token, token.AccessToken)
	case creds.Username != "":
		t.header = "Basic " + base64.StdEncoding.EncodeToString([]byte(creds.Username+":"+creds.Password))
	}
	return t.header, nil
}

// realmOwner returns the host whose token service may have a private address.
// The library allows that for the registry's own host and port alone, lest a
// public registry aim us at the local network. A registry that is itself
// private often has the service on another port or machine.
func (t *authTransport) realmOwner() name.Registry {
	realm, err := url.Parse(t.challenge.Parameters["realm"])
	if err != nil || !t.private || (!isLoopback(realm.Host) && !hostAddr(realm.Host).IsPrivate()) {
		return t.registry
	}
	if owner, err := name.NewRegistry(realm.Host); err == nil {
		return owner
	}
	return t.registry
}

func sameOrigin(a, b *url.URL) bool {
	usual := "443"
	if a.Scheme == "http" {
		usual = "80"
	}
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) &&
		cmp.Or(a.Port(), usual) == cmp.Or(b.Port(), usual)
}
