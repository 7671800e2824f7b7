package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/lock"
	"yoq/internal/state"
	"yoq/network"
)

// Policies lists the rules, by source and target.
func (e *Engine) Policies(ctx context.Context) ([]state.Policy, error) { return e.db.Policies(ctx) }

func parsePair(source, target string) (p state.Policy, err error) {
	if p.Source, err = container.ParseServiceName(source); err != nil {
		return p, fmt.Errorf("the source must be a service or a container: %w", err)
	}
	p.Target, err = network.ParseTarget(target)
	return p, err
}

// SetPolicy stores a rule. When it returns, the rule holds for the containers
// that run, and for their open connections.
func (e *Engine) SetPolicy(ctx context.Context, action network.Action, source, target string) error {
	p, err := parsePair(source, target)
	if err != nil {
		return err
	}
	p.Action = action
	return e.changeRules(ctx, func() error {
		containers, err := e.ruled(ctx)
		if err != nil {
			return err
		}
		for _, c := range containers {
			if c.Unfinished() && escapes(p, c.Name, c.ID, c.Config) {
				return unenforceable(p, c.Name)
			}
		}
		return e.db.SetPolicy(ctx, p)
	})
}

// RemovePolicy deletes the rule for a source and a target.
func (e *Engine) RemovePolicy(ctx context.Context, source, target string) error {
	p, err := parsePair(source, target)
	if err != nil {
		return err
	}
	return e.changeRules(ctx, func() error { return e.db.DeletePolicy(ctx, p.Source, p.Target) })
}

// titles lists what a rule can call a container.
func titles(name, id string, config container.Config) []string {
	names := dnsNames(strings.ToLower(name), id)
	for _, s := range config.Services() {
		names = append(names, s.Name)
	}
	if config.Role != nil { // On the host's network it has no services.
		names = append(names, strings.ToLower(config.Role.Name))
	}
	return names
}

// escapes reports whether p would limit a container that is not on the bridge to be limited.
func escapes(p state.Policy, name, id string, config container.Config) bool {
	if config.Network != container.HostNetwork {
		return false
	}
	names := titles(name, id, config)
	return slices.Contains(names, p.Source) || p.Action == network.Deny && slices.Contains(names, p.Target)
}

func unenforceable(p state.Policy, name string) error {
	return fmt.Errorf("the rule `%s %s %s` cannot hold while %s has the host's network; run it on the bridge, or do without the rule",
		p.Action, p.Source, p.Target, name)
}

func (e *Engine) checkEnforceable(ctx context.Context, name, id string, config container.Config) error {
	if config.Network != container.HostNetwork {
		return nil
	}
	policies, err := e.db.Policies(ctx)
	for _, p := range policies {
		if escapes(p, name, id, config) {
			return unenforceable(p, name)
		}
	}
	return err
}

func (e *Engine) rulesOf(ctx context.Context, name, id string, config container.Config) ([]network.Rule, error) {
	policies, err := e.db.PoliciesFrom(ctx, titles(name, id, config))
	var rules []network.Rule
	for _, p := range policies {
		rules = append(rules, p.Rule)
	}
	if config.Box != nil {
		for _, target := range config.Box.Allow {
			rules = append(rules, network.Rule{Action: network.Allow, Target: target})
		}
	}
	return rules, err
}

func (e *Engine) rulesLock() int64 { return lock.Number("rules", e.home) }

// rulesStamp exists only while the registry is known to have what the database says.
func (e *Engine) rulesStamp() string { return filepath.Join(e.run.Stamps(), fmt.Sprint(e.rulesLock())) }

func (e *Engine) recoverRules(ctx context.Context) error {
	if _, err := os.Lstat(e.rulesStamp()); err == nil {
		return nil
	}
	return e.changeRules(ctx, nil)
}

// changeRules makes a change to the database, and brings the names and rules of
// running containers in line. If it is killed, the next command does that.
func (e *Engine) changeRules(ctx context.Context, change func() error) error {
	if e.placed != nil {
		return change()
	}
	held, err := e.run.Locks().Take(e.rulesLock())
	if err != nil {
		return err
	}
	defer held.Close()
	if err := os.Remove(e.rulesStamp()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if change != nil {
		if err := change(); err != nil {
			return err
		}
		crash.Point("policy.stored")
	}

	containers, errs := e.db.Containers(ctx)
	for _, c := range containers {
		if c.Unfinished() {
			errs = errors.Join(errs, e.refreshRules(ctx, c))
		}
	}
	crash.Point("policy.registered")
	if errs = errors.Join(errs, e.keeper.Reload()); errs != nil {
		return errs
	}
	return errors.Join(os.MkdirAll(e.run.Stamps(), 0o700), os.WriteFile(e.rulesStamp(), nil, 0o600))
}

func (e *Engine) refreshRules(ctx context.Context, c state.Container) error {
	ep, err := e.addresses.Lookup(c.ID)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	names := dnsNames(c.Name, c.ID)
	rules, rulesErr := e.rulesOf(ctx, c.Name, c.ID, c.Config)
	if err := errors.Join(err, rulesErr); err != nil || slices.Equal(ep.Names, names) && slices.Equal(ep.Rules, rules) {
		return err
	}
	_, err = e.addresses.Update(c.ID, func(ep *network.Endpoint) { ep.Names, ep.Rules = names, rules })
	if errors.Is(err, fs.ErrNotExist) {
		return nil // It has just ended.
	}
	return err
}
