package agent

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"yoq/internal/certs"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/state"
)

// The cluster's secrets and configs are stored among the host's own, under names that start so.
const (
	secretPrefix = ".cluster/"
	configPrefix = ".cluster-"
)

func localName(prefix, name string) string {
	return fmt.Sprintf("%s%.12x", prefix, sha256.Sum256([]byte(name)))
}

// localize has a container take the host's copies. A config follows its copy, which changes if the cluster's latest does.
func localize(c container.Config) container.Config {
	c.Secrets, c.Configs = slices.Clone(c.Secrets), slices.Clone(c.Configs)
	for i, s := range c.Secrets {
		c.Secrets[i].Name = localName(secretPrefix, s.Name)
	}
	for i, f := range c.Configs {
		c.Configs[i].ConfigRef = container.ConfigRef{Name: localName(configPrefix, f.String())}
	}
	return c
}

// update calls put for what differs from was, which then has all that succeeded.
func update[V any](was *map[string]V, want map[string]V, put func(key string, value V) error) (errs error) {
	now := maps.Clone(want)
	for key, value := range want {
		if old, known := (*was)[key]; known && reflect.DeepEqual(old, value) {
			continue
		}
		if err := put(key, value); err != nil {
			errs = errors.Join(errs, err)
			delete(now, key)
		}
	}
	*was = now
	return errs
}

// supply needs the applying lock. It stores what containers need, also in those that run.
func (a *Agent) supply(ctx context.Context, work *wire.Work) error {
	e, was := a.Engine, &a.supplied
	return errors.Join(
		a.supplyPolicies(ctx, work.Policies),
		update(&was.Secrets, work.Secrets, func(name string, value []byte) error { return e.SetSecret(ctx, localName(secretPrefix, name), value) }),
		update(&was.Configs, work.Configs, func(ref string, content []byte) error {
			_, err := e.SetConfig(ctx, localName(configPrefix, ref), content)
			return err
		}),
		update(&was.Loans, work.Loans, func(name string, loan certs.Loan) error {
			app, service, _ := strings.Cut(name, "/")
			return e.Borrow(ctx, certs.Service{App: app, Name: service}, loan)
		}),
	)
}

// supplyPolicies notes a rule as the cluster's before it sets it, so that a kill leaves none unowned.
func (a *Agent) supplyPolicies(ctx context.Context, want []wire.Policy) error {
	if a.supplied.Policies != nil && slices.Equal(a.supplied.Policies, want) {
		return nil
	}
	pairs, inForce := map[[2]string]bool{}, map[wire.Policy]bool{}
	for _, p := range want {
		pairs[[2]string{p.Source, p.Target}] = true
	}
	obsolete := slices.DeleteFunc(slices.Clone(a.file.Policies), func(p wire.Policy) bool { return pairs[[2]string{p.Source, p.Target}] })
	stored, errs := a.Engine.Policies(ctx)
	if errs = errors.Join(errs, a.editFile(func(f *nodeFile) { f.Policies = slices.Concat(want, obsolete) })); errs != nil {
		return errs
	}
	for _, p := range stored {
		inForce[wire.Policy{Source: p.Source, Rule: p.Rule}] = true
	}
	for _, p := range want {
		if !inForce[p] {
			errs = errors.Join(errs, a.Engine.SetPolicy(ctx, p.Action, p.Source, p.Target))
		}
	}
	for _, p := range obsolete {
		errs = errors.Join(errs, state.IgnoreGone(a.Engine.RemovePolicy(ctx, p.Source, p.Target)))
	}
	if errs != nil {
		return errs
	}
	a.supplied.Policies = append([]wire.Policy{}, want...)
	return a.editFile(func(f *nodeFile) { f.Policies = want })
}

// supplyRouter needs the applying lock. It stores what only a server's router needs.
func (a *Agent) supplyRouter(ctx context.Context, work *wire.Work) error {
	a.mesh.routed = work.Routed
	return errors.Join(a.supplyChallenges(ctx, work.Challenges), a.supplyCertificates(ctx, work.Certificates))
}

func (a *Agent) supplyChallenges(ctx context.Context, want map[string][2]string) (errs error) {
	db := a.Engine.DB()
	for domain := range a.supplied.Challenges {
		if _, stays := want[domain]; !stays {
			errs = errors.Join(errs, db.PutChallenge(ctx, domain, "", ""))
		}
	}
	put := func(domain string, c [2]string) error { return db.PutChallenge(ctx, domain, c[0], c[1]) }
	return errors.Join(errs, update(&a.supplied.Challenges, want, put))
}

// supplyCertificates keeps a domain noted as the cluster's for as long as the host may have its key.
func (a *Agent) supplyCertificates(ctx context.Context, want map[string][]byte) (errs error) {
	domains := slices.Collect(maps.Keys(want))
	for _, domain := range a.file.Domains {
		if want[domain] != nil {
			continue
		}
		if err := a.Engine.DB().DeleteDomain(ctx, domain); err != nil {
			errs = errors.Join(errs, err)
			domains = append(domains, domain)
		}
	}
	slices.Sort(domains)
	if err := a.editFile(func(f *nodeFile) { f.Domains = domains }); err != nil {
		return errors.Join(errs, err)
	}
	return errors.Join(errs, update(&a.supplied.Certificates, want, func(domain string, pem []byte) error {
		pair, err := certs.ParsePair(string(pem), string(pem))
		if err != nil || time.Now().After(pair.Leaf.NotAfter) { // No retry would help one that has expired, and status names it.
			return err
		}
		return a.Engine.Certs().Install(ctx, domain, pair, "")
	}))
}

// retract needs the applying lock. It deletes what the work no longer needs; what a container still has waits for the next time.
func (a *Agent) retract(ctx context.Context, work *wire.Work) {
	db, wanted := a.Engine.DB(), map[string]bool{}
	for name := range work.Secrets {
		wanted[localName(secretPrefix, name)] = true
	}
	for ref := range work.Configs {
		wanted[localName(configPrefix, ref)] = true
	}
	secrets, _ := db.SecretNames(ctx)
	for _, name := range secrets {
		if strings.HasPrefix(name, secretPrefix) && !wanted[name] {
			_ = a.Engine.RemoveSecret(ctx, name)
		}
	}
	configs, _ := db.Configs(ctx)
	for _, c := range configs {
		if strings.HasPrefix(c.Name, configPrefix) && !wanted[c.Name] {
			_ = db.DeleteConfig(ctx, container.ConfigRef{Name: c.Name})
		}
	}
	loans, _ := db.Credentials(ctx, state.BorrowedCredential)
	for _, row := range loans {
		app, service, _ := strings.Cut(row.Name, "/")
		if members, err := db.Members(ctx, app, service); work.Loans[row.Name].Authority == nil && err == nil && len(members) == 0 {
			_ = db.DeleteCredential(ctx, row.Kind, row.Name)
		}
	}
}
