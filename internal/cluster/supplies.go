package cluster

import (
	"context"
	"errors"

	"yoq/internal/certs"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/state"
)

// supply adds what the assignments need. What has been removed meanwhile is left for the node to miss.
func (l *Leader) supply(ctx context.Context, work *wire.Work, router bool) error {
	db := l.Engine.DB()
	policies, errs := db.Policies(ctx)
	for _, p := range policies {
		work.Policies = append(work.Policies, wire.Policy{Source: p.Source, Rule: p.Rule})
	}
	note := func(err error) bool {
		errs = errors.Join(errs, state.IgnoreGone(err))
		return err == nil
	}
	work.Secrets, work.Configs, work.Loans = map[string][]byte{}, map[string][]byte{}, map[string]certs.Loan{}
	lend := func(service certs.Service, runs bool) {
		if _, lent := work.Loans[service.String()]; !lent {
			if loan, err := l.Engine.Certs().Lend(ctx, service, runs, router); note(err) {
				work.Loans[service.String()] = loan
			}
		}
	}
	for _, a := range work.Assignments {
		for _, s := range a.Config.Secrets {
			if value, err := l.Engine.Secret(ctx, s.Name); note(err) {
				work.Secrets[s.Name] = value
			}
		}
		for _, f := range a.Config.Configs {
			if c, err := db.Config(ctx, f.ConfigRef); note(err) {
				work.Configs[f.String()] = c.Content
			}
		}
		if service, has := engine.ServiceOf(a.Config); has {
			lend(service, true)
		}
	}
	if !router {
		return errs
	}
	leaves, err := l.Engine.Certs().Leaves(ctx)
	for _, leaf := range leaves {
		lend(leaf.Service, false)
	}
	return errors.Join(errs, err, l.supplyRouter(ctx, work))
}

func (l *Leader) supplyRouter(ctx context.Context, work *wire.Work) error {
	routed, routedErr := l.Apps.Routed(ctx)
	challenges, challengesErr := l.Engine.DB().Challenges(ctx)
	domains, domainsErr := l.Engine.Certs().Domains(ctx)
	if err := errors.Join(routedErr, challengesErr, domainsErr); err != nil {
		return err
	}
	work.Routed, work.Challenges, work.Certificates = routed, challenges, map[string][]byte{}
	for _, d := range domains {
		if pem, err := l.Engine.Certs().Export(ctx, d.Name); err == nil {
			work.Certificates[d.Name] = pem
		} else if state.IgnoreGone(err) != nil {
			return err
		}
	}
	return nil
}
