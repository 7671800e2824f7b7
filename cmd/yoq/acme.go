package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"yoq/internal/certs"
	"yoq/internal/certs/issuer"
	"yoq/internal/console"
	"yoq/internal/engine"
)

// orderFlags adjust an order. One that is not given leaves it as it is.
type orderFlags struct {
	set              *pflag.FlagSet
	email, directory string
	staging          bool
	dns              issuer.DNS
	hook             string
}

func (f *orderFlags) register(cmd *cobra.Command) {
	f.set = cmd.Flags()
	f.dns.Secrets, f.dns.Config = map[string]string{}, map[string]string{}
	f.set.StringVar(&f.email, "email", "", "The account's contact `address` (default $YOQ_ACME_EMAIL, or admin@DOMAIN)")
	f.set.BoolVar(&f.staging, "staging", false, "Ask Let's Encrypt's test server, whose certificates nobody trusts")
	f.set.StringVar(&f.directory, "directory-url", "", "Ask the ACME server at this `URL` (default Let's Encrypt)")
	f.set.StringVar(&f.dns.Provider, "dns-provider", "", "Use DNS-01 through this `provider`: cloudflare, route53, gcloud or exec")
	f.set.Func("dns-secret", "Give the provider a secret, as `key=name`", setting(f.dns.Secrets))
	f.set.Func("dns-config", "Give the provider a setting, as `key=value`", setting(f.dns.Config))
	f.set.StringVar(&f.hook, "dns-hook", "", "The exec provider's `program`")
	f.set.StringArrayVar(&f.dns.Hook, "dns-hook-arg", nil, "An `argument` for that program")
	f.set.IntVar(&f.dns.TimeoutSecs, "dns-propagation-timeout-secs", 300, "Wait this many `seconds` for the record to be served")
	f.set.IntVar(&f.dns.IntervalSecs, "dns-poll-interval-secs", 5, "Look for it every so many `seconds`")
}

func setting(into map[string]string) func(string) error {
	return func(s string) error {
		key, value, _ := strings.Cut(s, "=")
		if key == "" || value == "" {
			return errors.New("it lacks a key or a value; write key=value")
		}
		into[key] = value
		return nil
	}
}

func (f *orderFlags) apply(o *issuer.Order) error {
	given := f.set.Changed
	if given("email") {
		o.Email = f.email
	}
	switch {
	case given("staging") && given("directory-url"):
		return errors.New("--staging and --directory-url exclude each other; drop one")
	case given("directory-url"):
		o.Directory = f.directory
	case f.staging:
		o.Directory = issuer.Staging
	case given("staging"):
		o.Directory = issuer.Production
	}
	if given("dns-provider") && (o.DNS == nil || o.DNS.Provider != f.dns.Provider) {
		o.DNS = &issuer.DNS{Provider: f.dns.Provider, TimeoutSecs: f.dns.TimeoutSecs, IntervalSecs: f.dns.IntervalSecs}
	}
	if o.DNS != nil {
		return f.applyDNS(o.DNS)
	}
	var stray error
	f.set.Visit(func(flag *pflag.Flag) {
		if strings.HasPrefix(flag.Name, "dns-") {
			stray = fmt.Errorf("--%s is for the dns-01 challenge; add --dns-provider", flag.Name)
		}
	})
	return stray
}

func (f *orderFlags) applyDNS(d *issuer.DNS) error {
	given := f.set.Changed
	d.Secrets, d.Config = merged(d.Secrets, f.dns.Secrets), merged(d.Config, f.dns.Config)
	if given("dns-propagation-timeout-secs") {
		d.TimeoutSecs = f.dns.TimeoutSecs
	}
	if given("dns-poll-interval-secs") {
		d.IntervalSecs = f.dns.IntervalSecs
	}
	if !given("dns-hook") {
		if given("dns-hook-arg") {
			return errors.New("--dns-hook-arg is for a hook; add --dns-hook")
		}
		return nil
	}
	// The monitor will run it, with another PATH and from another directory.
	program, err := exec.LookPath(f.hook)
	if err == nil {
		program, err = filepath.Abs(program)
	}
	if err == nil {
		d.Dir, err = os.Getwd()
	}
	if err != nil {
		return fmt.Errorf("--dns-hook: %w; give the path of a program", err)
	}
	d.Hook = append([]string{program}, f.dns.Hook...)
	return nil
}

func merged(old, given map[string]string) map[string]string {
	all := map[string]string{}
	maps.Copy(all, old)
	maps.Copy(all, given)
	return all
}

type orderAction func(ctx context.Context, i *issuer.Issuer, domain string, f *orderFlags) (outcome string, err error)

// orderCommand has the monitor look after the domain once act has succeeded.
func orderCommand(cmd *cobra.Command, act orderAction) *cobra.Command {
	var f orderFlags
	f.register(cmd)
	cmd.Args = takes(1, 1)
	cmd.RunE = withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
		domain, err := certs.ParseDomain(args[0])
		if err != nil {
			return err
		}
		ctx, _ = console.Interrupts(ctx) // so that a record is taken away again
		outcome, err := act(ctx, issuer.New(e), domain, &f)
		if err != nil {
			return err
		}
		return printNames([]string{domain + ": " + outcome}, e.Monitor())
	})
	return cmd
}

func newCertProvisionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "provision [flags] DOMAIN", Short: "Obtain a certificate by ACME, and keep it renewed",
		Long: "Obtain a certificate by ACME, and keep it renewed. This accepts the ACME server's terms of service.\n\n" +
			"Without --dns-provider, port 80 of the domain must lead to this machine.",
	}
	return orderCommand(cmd, func(ctx context.Context, i *issuer.Issuer, domain string, f *orderFlags) (string, error) {
		o := issuer.Order{Domain: domain, Email: issuer.DefaultEmail(domain), Directory: issuer.Production}
		if err := f.apply(&o); err != nil {
			return "", err
		}
		if obtained, err := i.Provision(ctx, o); obtained || err != nil {
			return "obtained", err
		}
		return "not yet due; `yoq cert renew` replaces it anyway", nil
	})
}

func newCertRenewCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "renew [flags] DOMAIN", Short: "Replace a certificate by ACME now", ValidArgsFunction: completeFirst(certifiedDomains),
		Long: "Replace a certificate by ACME now, with the settings that it was obtained with. Flags change those.",
	}
	return orderCommand(cmd, func(ctx context.Context, i *issuer.Issuer, domain string, f *orderFlags) (string, error) {
		return "renewed", i.Renew(ctx, domain, f.apply)
	})
}
