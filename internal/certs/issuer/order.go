package issuer

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/mail"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"

	"golang.org/x/crypto/acme"

	"yoq/internal/certs"
	"yoq/internal/certs/txt"
	"yoq/internal/container"
	"yoq/internal/state"
)

// Let's Encrypt's directories.
const (
	Production = acme.LetsEncryptURL
	Staging    = "https://acme-staging-v02.api.letsencrypt.org/directory"
)

// Order says how a domain's certificate is obtained, now and at each renewal. It is stored as JSON.
type Order struct {
	Domain string `json:"-"`
	// App is the one whose manifest asks for it, if any.
	App string `json:"-"`

	Email     string `json:"email"`
	Directory string `json:"directory_url"`
	// DNS is nil for HTTP-01.
	DNS *DNS `json:"dns,omitempty"`
}

// DNS says how the record for a DNS-01 challenge is published.
type DNS struct {
	Provider string `json:"provider"`
	// Secrets have the names of secrets as their values.
	Secrets map[string]string `json:"secrets,omitempty"`
	Config  map[string]string `json:"config,omitempty"`
	// Hook runs in Dir.
	Hook []string `json:"hook,omitempty"`
	Dir  string   `json:"dir,omitempty"`

	TimeoutSecs  int `json:"propagation_timeout_secs"`
	IntervalSecs int `json:"poll_interval_secs"`
}

// DefaultEmail is the contact for a domain's order if none is given.
func DefaultEmail(domain string) string {
	return cmp.Or(os.Getenv("YOQ_ACME_EMAIL"), "admin@"+strings.TrimPrefix(domain, "*."))
}

func (o Order) challenge() string {
	if o.DNS != nil {
		return "dns-01"
	}
	return "http-01"
}

func (o Order) row() state.Order {
	settings, _ := json.Marshal(o) // It is plain data.
	return state.Order{Domain: o.Domain, App: o.App, Settings: string(settings)}
}

func orderOf(row state.Order) (Order, error) {
	o := Order{Domain: row.Domain, App: row.App}
	if err := json.Unmarshal([]byte(row.Settings), &o); err != nil {
		return o, fmt.Errorf("read the order for %s: %w", row.Domain, err)
	}
	return o, nil
}

// Check refuses an order that could never succeed.
func (o Order) Check() error {
	if _, err := certs.ParseDomain(o.Domain); err != nil {
		return err
	}
	if address, err := mail.ParseAddress(o.Email); err != nil || address.Address != o.Email {
		return fmt.Errorf("%.80q is not an email address; write one like admin@example.com", o.Email)
	}
	if u, err := url.Parse(o.Directory); err != nil || u.Host == "" || u.Scheme != "https" && (u.Scheme != "http" || !isLoopback(u.Hostname())) {
		return fmt.Errorf("%.200q is not an ACME directory; give a URL that starts with https://", o.Directory)
	}
	if o.DNS != nil {
		return o.DNS.check()
	}
	if strings.HasPrefix(o.Domain, "*") {
		return fmt.Errorf("%s is a wildcard, which only the dns-01 challenge can prove; name a DNS provider", o.Domain)
	}
	return nil
}

func isLoopback(host string) bool {
	addr, _ := netip.ParseAddr(host)
	return addr.IsLoopback() || host == "localhost"
}

// resolverKey, in any provider's config, names the one server that must have the record.
const resolverKey = "resolver"

func (d DNS) check() error {
	if d.TimeoutSecs < 1 || d.IntervalSecs < 1 {
		return errors.New("the propagation timeout and the poll interval are at least 1 second; raise them")
	}
	for _, name := range d.Secrets {
		if err := container.CheckSecretName(name); err != nil {
			return err
		}
	}
	if text, set := d.Config[resolverKey]; set {
		if _, err := txt.ParseServer(text); err != nil {
			return err
		}
	}
	var secrets, config error
	switch d.Provider {
	case "exec":
		if len(d.Hook) == 0 || d.Hook[0] == "" {
			return errors.New("the exec provider has no hook; give the command that sets the record")
		}
		return nil
	case "cloudflare":
		secrets, config = d.keys("secret", d.Secrets, []string{"api_token"}), d.keys("config", d.Config, []string{"zone_id"}, resolverKey)
	case "route53":
		secrets = d.keys("secret", d.Secrets, []string{"access_key_id", "secret_access_key"}, "session_token")
		config = d.keys("config", d.Config, []string{"hosted_zone_id"}, "region", resolverKey)
	case "gcloud":
		secrets, config = d.keys("secret", d.Secrets, []string{"access_token"}), d.keys("config", d.Config, []string{"project", "managed_zone"}, resolverKey)
	default:
		return fmt.Errorf("unknown DNS provider %.40q; use cloudflare, route53, gcloud or exec", d.Provider)
	}
	if len(d.Hook) > 0 {
		return fmt.Errorf("only the exec provider runs a hook, not %s; drop it", d.Provider)
	}
	return cmp.Or(secrets, config)
}

func (d DNS) keys(what string, given map[string]string, required []string, optional ...string) error {
	for _, key := range required {
		if given[key] == "" {
			return fmt.Errorf("%s needs the %s %s; add %[3]s=... to its %[2]s keys", d.Provider, what, key)
		}
	}
	known := slices.Concat(required, optional)
	for _, key := range slices.Sorted(maps.Keys(given)) {
		if !slices.Contains(known, key) {
			return fmt.Errorf("%s has no %s %.40q; it takes %s", d.Provider, what, key, strings.Join(known, ", "))
		}
	}
	return nil
}
