package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/certs"
	"yoq/internal/certs/issuer"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/textfile"
	"yoq/internal/view"
)

func newCertCommand() *cobra.Command {
	return group("cert", "Manage TLS certificates",
		newCertInstallCommand(), newCertProvisionCommand(), newCertRenewCommand(), newCertListCommand(), newCertRmCommand(),
		newCertServiceCommand(), newCertResetCommand())
}

const maxPEM = 1 << 20

func newCertInstallCommand() *cobra.Command {
	var chainFile, keyFile string
	install := func(name string, store func(api.CertificateRequest) error) error {
		domain, err := certs.ParseDomain(name)
		if err != nil {
			return err
		}
		if chainFile == "" || keyFile == "" {
			return fmt.Errorf("both files are needed; write yoq cert install %s --cert FILE --key FILE", domain)
		}
		chain, err := textfile.Read(chainFile, maxPEM)
		if err != nil {
			return fmt.Errorf("--cert: %w", err)
		}
		key := chain // A pipe can be read only once.
		if keyFile != chainFile {
			if key, err = textfile.Read(keyFile, maxPEM); err != nil {
				return fmt.Errorf("--key: %w", err)
			}
		}
		if err := store(api.CertificateRequest{Domain: domain, Chain: chain, Key: key}); err != nil {
			return err
		}
		return printNames([]string{domain}, nil)
	}
	cmd := &cobra.Command{
		Use: "install DOMAIN --cert FILE --key FILE", Short: "Store a certificate and its key", Args: takes(1, 1), DisableFlagsInUseLine: true,
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			return install(args[0], func(r api.CertificateRequest) error { return r.Install(ctx, e) })
		}),
	}
	cmd.Flags().StringVar(&chainFile, "cert", "", "A PEM `file` with the certificate, and then any intermediates")
	cmd.Flags().StringVar(&keyFile, "key", "", "A PEM `file` with the private key; it may be the same one")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		return install(args[0], func(r api.CertificateRequest) error { return wire.Send(ctx, c, http.MethodPost, "/v1/certificates", r) })
	})
}

func newCertListCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the domains' certificates, and how their renewals fare", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			list, err := issuer.New(e).List(ctx)
			if err != nil {
				return err
			}
			return view.Certificates(os.Stdout, json, list)
		}),
	}
	jsonFlag(cmd, &json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, _ []string) error {
		list, err := wire.Get[[]issuer.Certificate](ctx, c, "/v1/certificates")
		if err != nil {
			return err
		}
		return view.Certificates(os.Stdout, json, list)
	})
}

func newCertRmCommand() *cobra.Command {
	return withServer(&cobra.Command{
		Use: "rm DOMAIN...", Aliases: []string{"remove"}, Short: "Remove certificates, and stop renewing them", Args: takes(1, unlimited),
		ValidArgsFunction: complete(certifiedDomains),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, domains []string) error {
			defer e.Announce()
			return forEach(domains, func(domain string) (string, error) { return domain, issuer.New(e).Remove(ctx, domain) })
		}),
	}, deleting("/v1/certificates"))
}

func certifiedDomains(ctx context.Context, e *engine.Engine) []string {
	list, _ := issuer.New(e).List(ctx)
	return view.Map(list, func(c issuer.Certificate) string { return c.Domain })
}

func newCertServiceCommand() *cobra.Command {
	var json, rotate bool
	cmd := &cobra.Command{
		Use: "service [flags] SERVICE", Short: "Show the certificate that a service has for mutual TLS", Args: takes(1, 1),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) (err error) {
			var service certs.Service
			m := app.New(e, console.Board{})
			if service.App, service.Name, err = m.Find(ctx, args[0]); err != nil {
				return err
			}
			leaf, err := m.Leaf(ctx, service)
			if err == nil && rotate {
				if err = e.RotateIdentity(ctx, service); err == nil {
					leaf, err = m.Leaf(ctx, service)
				}
			}
			if err != nil {
				return err
			}
			return view.Leaf(os.Stdout, json, leaf)
		}),
	}
	jsonFlag(cmd, &json)
	cmd.Flags().BoolVar(&rotate, "rotate", false, "First give it a new one, also in its running containers")
	return cmd
}

func newCertResetCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use: "reset --force", Short: "Start afresh with the internal authority and the ACME accounts", Args: takes(0, 0), DisableFlagsInUseLine: true,
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if !force {
				return errors.New("services would fail to reach each other until they read their new certificates; pass --force, then restart them")
			}
			return e.ResetAuthority(ctx)
		}),
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "Do it")
	return cmd
}
