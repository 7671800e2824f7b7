package issuer

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/crypto/acme"

	"yoq/internal/certs/txt"
	"yoq/internal/textfile"
)

func (i *Issuer) provider(ctx context.Context, o Order) (txt.Provider, error) {
	d, secrets := o.DNS, map[string]string{}
	for key, name := range d.Secrets {
		value, err := i.home.Secret(ctx, name)
		if err != nil {
			return nil, err
		}
		secrets[key] = string(value)
		if d.Provider != "exec" { // A token may have come from a file.
			secrets[key] = strings.TrimSpace(textfile.Decode(value))
		}
	}
	switch d.Provider {
	case "cloudflare":
		return txt.NewCloudflare(secrets["api_token"], d.Config["zone_id"]), nil
	case "route53":
		key := txt.AWSKey{ID: secrets["access_key_id"], Secret: secrets["secret_access_key"], SessionToken: secrets["session_token"]}
		return txt.NewRoute53(key, d.Config["hosted_zone_id"], d.Config["region"]), nil
	case "gcloud":
		return txt.NewGoogleCloud(secrets["access_token"], d.Config["project"], d.Config["managed_zone"]), nil
	}
	hook := txt.Hook{Command: d.Hook, Dir: d.Dir, Secrets: secrets}
	for key, value := range d.Config {
		hook.Env = append(hook.Env, key+"="+value)
	}
	hook.Env = append(hook.Env, "YOQ_ACME_CHALLENGE=dns-01", "YOQ_ACME_DOMAIN="+o.Domain, "YOQ_ACME_DIRECTORY_URL="+o.Directory)
	return hook, nil
}

func (i *Issuer) dnsSolver(ctx context.Context, o Order) (solver, error) {
	provider, err := i.provider(ctx, o)
	if err != nil {
		return nil, err
	}
	watch := txt.Watch{Timeout: time.Duration(o.DNS.TimeoutSecs) * time.Second, Interval: time.Duration(o.DNS.IntervalSecs) * time.Second}
	if text, set := o.DNS.Config[resolverKey]; set {
		if watch.Server, err = txt.ParseServer(text); err != nil {
			return nil, err
		}
	}
	return func(ctx context.Context, client *acme.Client, token string) (func() error, error) {
		value, err := client.DNS01ChallengeRecord(token)
		if err != nil {
			return nil, err
		}
		record := txt.Record{Name: "_acme-challenge." + strings.TrimPrefix(o.Domain, "*."), Value: value}
		// A domain and its wildcard share the name, and a provider's change is no atomic one.
		table, n := i.home.Locks("record", record.Name)
		turn, err := awaitLock(ctx, table, n)
		if err != nil {
			return nil, err
		}
		undo := func() error {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requestTimeout)
			defer cancel()
			return errors.Join(provider.Remove(ctx, record), turn.Close())
		}
		if err = provider.Add(ctx, record); err != nil {
			err = fmt.Errorf("set the record %s: %w", record.Name, err)
		} else {
			err = watch.Await(ctx, record)
		}
		if err != nil {
			_ = undo() // It is likely to fail as that did.
			return nil, err
		}
		return undo, nil
	}, nil
}
