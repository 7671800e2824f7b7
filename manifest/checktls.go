package manifest

import (
	"slices"
	"strings"

	"yoq/internal/container"
)

func checkTLS(p place, tls *TLS) {
	oneOf(p.at("peer"), tls.Peer, "off", "warn", "require")
	if tls.Domain != "" || tls.ACME != nil || tls.Peer == "off" {
		_, err := container.ParseServiceName(strings.TrimPrefix(tls.Domain, "*."))
		if p.at("domain").required(tls.Domain, "example.com") && err != nil {
			p.at("domain").failf("%.80q is not a domain; write one like example.com", tls.Domain)
		}
	}
	acme := tls.ACME
	if acme == nil {
		return
	}
	p = p.at("acme")
	if user, domain, _ := strings.Cut(acme.Email, "@"); acme.Email != "" && (user == "" || domain == "") {
		p.at("email").failf("%.80q is not an email address; write one like admin@example.com", acme.Email)
	}
	p.at("directory_url").optionalURL(acme.DirectoryURL)
	if acme.Staging && acme.DirectoryURL != "" {
		p.at("directory_url").failf("staging and directory_url exclude each other; drop one")
	}
	switch known := oneOf(p.at("challenge"), acme.Challenge, "http-01", "dns-01"); {
	case acme.Challenge == "dns-01" && acme.DNS == nil:
		p.at("dns").failf("the dns-01 challenge needs a provider; add a dns table")
	case known && acme.Challenge != "dns-01" && acme.DNS != nil:
		p.at("dns").failf("the dns table is only for the dns-01 challenge; choose that, or drop the table")
	case acme.DNS != nil:
		checkDNSChallenge(p.at("dns"), acme.DNS)
	}
}

func checkDNSChallenge(p place, dns *DNSChallenge) {
	p.at("propagation_timeout_secs").positive(dns.PropagationTimeout)
	p.at("poll_interval_secs").positive(dns.PollInterval)
	for i, secret := range dns.Secrets {
		p.at("secrets").index(i).secretName(secret.Value)
	}
	needs := func(list string, settings []Setting, keys ...string) {
		for _, key := range keys {
			if !slices.ContainsFunc(settings, func(s Setting) bool { return s.Key == key && s.Value != "" }) {
				p.at(list).failf(`%s needs %s; add "%[2]s=..." to %s`, dns.Provider, key, list)
			}
		}
	}
	oneOf(p.at("provider"), dns.Provider, "cloudflare", "route53", "gcloud", "exec")
	switch dns.Provider {
	case "cloudflare":
		needs("secrets", dns.Secrets, "api_token")
		needs("config", dns.Config, "zone_id")
	case "route53":
		needs("secrets", dns.Secrets, "access_key_id", "secret_access_key")
		needs("config", dns.Config, "hosted_zone_id")
	case "gcloud":
		needs("secrets", dns.Secrets, "access_token")
		needs("config", dns.Config, "project", "managed_zone")
	case "exec":
		if len(dns.Hook) == 0 {
			p.at("hook").failf("the exec provider has no hook; give the command that sets the record")
		}
	}
}
