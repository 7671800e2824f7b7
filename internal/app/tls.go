package app

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"yoq/internal/certs"
	"yoq/internal/certs/issuer"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/manifest"
)

// addIdentity has a container get its service's certificate, if its tls.peer asks or all do.
func addIdentity(c *container.Config, w workload, all bool) {
	if tls := w.service.TLS; tls != nil && tls.Peer != "off" {
		c.Peer = container.Peer(tls.Peer)
	} else if all {
		c.Peer = container.PeerFiles
	} else {
		return
	}
	c.Env = container.MergeEnv(container.IdentityEnv(), c.Env)
	if c.Peer == container.PeerRequire && c.Probe == nil {
		c.Probe = &container.Probe{Kind: container.PeerProbe, Interval: 5 * time.Second, StartPeriod: 45 * time.Second, Retries: 3}
	}
}

// ordersOf lists the certificates that a snapshot has obtained by ACME. Hooks run in dir.
func ordersOf(s manifest.Snapshot, dir string) (orders []issuer.Order) {
	for _, service := range s.Services {
		if service.TLS == nil || service.TLS.ACME == nil {
			continue
		}
		domain, acme := strings.ToLower(service.TLS.Domain), service.TLS.ACME
		o := issuer.Order{
			Domain: domain, App: s.App,
			Email: cmp.Or(acme.Email, issuer.DefaultEmail(domain)), Directory: cmp.Or(acme.DirectoryURL, issuer.Production),
		}
		if acme.Staging {
			o.Directory = issuer.Staging
		}
		if d := acme.DNS; d != nil {
			o.DNS = &issuer.DNS{
				Provider: d.Provider, Secrets: map[string]string{}, Config: map[string]string{}, Hook: d.Hook, Dir: dir,
				TimeoutSecs: wholeSeconds(d.PropagationTimeout), IntervalSecs: wholeSeconds(d.PollInterval),
			}
			for _, secret := range d.Secrets {
				o.DNS.Secrets[secret.Key] = secretName(s, secret.Value)
			}
			for _, setting := range d.Config {
				o.DNS.Config[setting.Key] = setting.Value
			}
		}
		orders = append(orders, o)
	}
	return orders
}

func wholeSeconds(d manifest.Duration) int {
	return int((time.Duration(d) + time.Second - 1) / time.Second)
}

// dnsSecrets names those that a service's DNS provider needs, as its app knows them.
func dnsSecrets(s manifest.Service) (names []string) {
	if s.TLS != nil && s.TLS.ACME != nil && s.TLS.ACME.DNS != nil {
		for _, secret := range s.TLS.ACME.DNS.Secrets {
			names = append(names, secret.Value)
		}
	}
	return names
}

// checkCertificates refuses orders that could not be carried out, and warns of domains that will have no certificate.
func (m *Manager) checkCertificates(ctx context.Context, s manifest.Snapshot) error {
	orders := ordersOf(s, "")
	for _, service := range s.Services {
		domain := domainOf(service)
		if domain != "" && !slices.ContainsFunc(orders, func(o issuer.Order) bool { return covers(o.Domain, domain) }) {
			if _, err := m.engine.Certs().Lookup(ctx, domain); err != nil {
				m.observer.Warn(service.Name + ": " + err.Error())
			}
		}
	}
	return issuer.New(m.engine).CheckOrders(ctx, orders)
}

// covers reports whether the certificate that is stored under name serves a domain.
func covers(name, domain string) bool {
	_, parent, _ := strings.Cut(domain, ".")
	return strings.EqualFold(name, domain) || strings.EqualFold(name, "*."+parent)
}

// placeOrders has the monitor obtain a snapshot's certificates, and no others for its app.
func (m *Manager) placeOrders(ctx context.Context, s manifest.Snapshot) error {
	app, err := m.db.App(ctx, s.App)
	if err != nil {
		return err
	}
	return issuer.New(m.engine).SetOrders(ctx, s.App, ordersOf(s, app.Dir))
}

// identityDuties adds the renewal of services' certificates, and the inspections for peer = "warn".
func (m *monitor) identityDuties(containers []state.Container, duties map[string]duty) {
	for _, c := range containers {
		service, has := engine.ServiceOf(c.Config)
		if !has || !c.Unfinished() {
			continue
		}
		key := "rotate the certificate of " + service.String()
		duties[key] = func(ctx context.Context) error { return m.engine.KeepIdentity(ctx, service, m.reporter(key)) }
		if c.Config.Peer == container.PeerWarn {
			duties[fmt.Sprint("inspect ", c.ID, " ", c.Started.UnixNano())] = func(ctx context.Context) error { return m.engine.WatchPeers(ctx, c) }
		}
	}
}

// orderDuties adds the renewal of domains' certificates.
func (m *monitor) orderDuties(ctx context.Context, duties map[string]duty) error {
	orders, err := m.db.Orders(ctx)
	for _, o := range orders {
		duties["renew "+o.Domain+" "+o.Settings] = func(ctx context.Context) error {
			return issuer.New(m.engine).Keep(ctx, o.Domain, m.reporter("renew "+o.Domain))
		}
	}
	return err
}

func (m *monitor) reporter(task string) func(error) {
	return func(err error) { m.log.Error(task, "error", err) }
}

// tlsTrouble says what is amiss with a workload's certificates, if anything.
func (m *Manager) tlsTrouble(ctx context.Context, s Status) (string, error) {
	var troubles []string
	if tls := s.Spec.TLS; tls != nil && tls.Domain != "" {
		list, err := issuer.New(m.engine).List(ctx)
		if err != nil {
			return "", err
		}
		troubles = append(troubles, domainTrouble(tls.Domain, list))
	}
	for _, c := range s.Containers {
		if warning := m.engine.PeerWarning(c); !slices.Contains(troubles, warning) {
			troubles = append(troubles, warning)
		}
	}
	if len(s.Containers) > 0 && s.Containers[0].Config.Peer != container.NoPeer {
		leaf, err := m.Leaf(ctx, certs.Service{App: s.App, Name: s.Name})
		if state.IgnoreGone(err) != nil {
			return "", err
		} else if leaf.Failure != "" {
			troubles = append(troubles, "its certificate could not be rotated: "+leaf.Failure)
		}
	}
	return strings.Join(slices.DeleteFunc(troubles, func(t string) bool { return t == "" }), "; "), nil
}

func domainTrouble(domain string, list []issuer.Certificate) string {
	trouble := fmt.Sprintf("there is no certificate for %s; `yoq cert install` or `yoq cert provision` adds one", domain)
	var good bool
	for _, c := range list {
		switch {
		case !covers(c.Domain, domain):
		case c.Failure != nil:
			return fmt.Sprintf("certificate for %s: %s; the next attempt is at %s", c.Domain, *c.Failure, time.Unix(*c.NextAttempt, 0).Format(time.DateTime))
		case c.NotAfter == nil:
			trouble = fmt.Sprintf("the certificate for %s is being obtained", c.Domain)
		case *c.NotAfter < time.Now().Unix():
			trouble = fmt.Sprintf("the certificate for %s has expired; install a new one, or renew it", c.Domain)
		default:
			good = true
		}
	}
	if good {
		return ""
	}
	return trouble
}

// Leaf describes a workload's certificate.
func (m *Manager) Leaf(ctx context.Context, service certs.Service) (certs.Leaf, error) {
	leaves, err := m.engine.Certs().Leaves(ctx)
	if err != nil {
		return certs.Leaf{}, err
	}
	if i := slices.IndexFunc(leaves, func(l certs.Leaf) bool { return l.Service == service }); i >= 0 {
		return leaves[i], nil
	}
	return certs.Leaf{}, fmt.Errorf("the certificate of %s was %w; give the service tls.peer, or run `yoq up` with YOQ_SERVICE_MTLS=1", service, state.ErrNotFound)
}
