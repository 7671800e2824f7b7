// Package issuer obtains domains' certificates from ACME servers, and renews them.
//
// Orders and their back-offs are stored, so no restart of a process makes it
// ask a server again sooner. One process at a time works on a domain, and a
// failure leaves the certificate that there was.
package issuer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"yoq/internal/certs"
	"yoq/internal/lock"
	"yoq/internal/state"
	"yoq/internal/wait"
)

// Home is the state directory that certificates are kept in.
type Home interface {
	certs.Home
	Certs() *certs.Store
	Secret(ctx context.Context, name string) ([]byte, error)
}

// Issuer looks after the domains of one state directory.
type Issuer struct {
	home  Home
	db    *state.DB
	store *certs.Store
	now   func() time.Time
}

// New returns an issuer.
func New(home Home) *Issuer { return &Issuer{home, home.DB(), home.Certs(), time.Now} }

// A standing is all that is stored about a domain. Either part may be missing.
type standing struct {
	cert  *certs.Domain
	order *Order
	row   state.Order
}

func (i *Issuer) standings(ctx context.Context) (map[string]standing, error) {
	domains, domainsErr := i.store.Domains(ctx)
	rows, err := i.db.Orders(ctx)
	if err := errors.Join(domainsErr, err); err != nil {
		return nil, err
	}
	all := map[string]standing{}
	for _, d := range domains {
		all[d.Name] = standing{cert: &d}
	}
	for _, row := range rows {
		order, err := orderOf(row)
		if err != nil {
			return nil, err
		}
		all[row.Domain] = standing{all[row.Domain].cert, &order, row}
	}
	return all, nil
}

// locked calls work with a domain's standing, once no other process is working on it.
func (i *Issuer) locked(ctx context.Context, domain string, work func(standing) error) error {
	table, n := i.home.Locks("domain", domain)
	held, err := awaitLock(ctx, table, n)
	if err != nil {
		return err
	}
	defer held.Close()
	all, err := i.standings(ctx)
	if err != nil {
		return err
	}
	return work(all[domain])
}

// awaitLock polls, since a lock may be held for minutes and the kernel's wait cannot be cancelled.
func awaitLock(ctx context.Context, table lock.Table, n int64) (*os.File, error) {
	for {
		if held, err := table.Try(n); !errors.Is(err, lock.ErrHeld) {
			return held, err
		}
		if err := wait.For(ctx, 50*time.Millisecond); err != nil {
			return nil, err
		}
	}
}

func notFound(domain string) error {
	return fmt.Errorf("certificate %q %w; `yoq cert list` lists them", domain, state.ErrNotFound)
}

// errManaged reports that a domain's order is an app's, and so changes only with its manifest.
var errManaged = errors.New("is managed by app")

func (s standing) checkFree(remedy string) error {
	if s.order != nil && s.order.App != "" {
		return fmt.Errorf("the certificate for %s %w %s; %s", s.order.Domain, errManaged, s.order.App, remedy)
	}
	return nil
}

// Install stores a certificate that came from elsewhere, and ends what
// [Issuer.Provision] began. An app's order stays, and replaces it when it is due.
func (i *Issuer) Install(ctx context.Context, domain string, cert tls.Certificate) error {
	return i.locked(ctx, domain, func(standing) error {
		if err := i.store.Install(ctx, domain, cert, ""); err != nil {
			return err
		}
		return i.db.DeleteOrder(ctx, domain, "")
	})
}

// Remove forgets a certificate and its order. It does not revoke it.
func (i *Issuer) Remove(ctx context.Context, name string) error {
	domain, err := certs.ParseDomain(name)
	if err != nil {
		return notFound(name)
	}
	return i.locked(ctx, domain, func(s standing) error {
		if s.cert == nil && s.order == nil {
			return notFound(domain)
		}
		if err := s.checkFree("take tls.acme out of its manifest first, or it would be obtained again"); err != nil {
			return err
		}
		return i.db.DeleteDomain(ctx, domain)
	})
}

// Provision has a domain's certificate renewed from now on. First it obtains
// one, unless the same server's is still good, and reports whether it did.
func (i *Issuer) Provision(ctx context.Context, o Order) (obtained bool, err error) {
	if err := o.Check(); err != nil {
		return false, err
	}
	err = i.locked(ctx, o.Domain, func(s standing) error {
		if err := s.checkFree("change its manifest, or run `yoq cert renew` with no flags"); err != nil {
			return err
		}
		// Other settings are tried now, not at a renewal that nobody watches.
		if s.order != nil && s.row.Settings == o.row().Settings && s.cert != nil && i.now().Before(s.renewal()) {
			return nil
		}
		obtained = true
		return i.attempt(ctx, o, s)
	})
	return obtained, err
}

// Renew obtains a new certificate now, by the stored order after change has adjusted it.
func (i *Issuer) Renew(ctx context.Context, domain string, change func(*Order) error) error {
	return i.locked(ctx, domain, func(s standing) error {
		o := Order{Domain: domain, Email: DefaultEmail(domain), Directory: Production}
		if s.order != nil {
			o, _ = orderOf(s.row) // a copy of its own
		} else if s.cert == nil {
			return fmt.Errorf("certificate %q %w; `yoq cert provision %[1]s` obtains a first one", domain, state.ErrNotFound)
		} else if s.cert.Issuer != "" {
			o.Directory = s.cert.Issuer
		}
		if err := change(&o); err != nil {
			return err
		}
		if err := o.Check(); err != nil {
			return err
		}
		if err := s.checkFree("change its manifest, or renew with no flags"); err != nil && o.row().Settings != s.row.Settings {
			return err
		}
		return i.attempt(ctx, o, s)
	})
}

// attempt stores the order only if it works. A failure of the stored one lengthens its back-off.
func (i *Issuer) attempt(ctx context.Context, o Order, before standing) error {
	row := o.row()
	cert, err := i.obtain(ctx, o)
	if err == nil {
		ctx = context.WithoutCancel(ctx) // It counts against a limit, so it must not be lost.
		err = i.store.Install(ctx, o.Domain, cert, o.Directory)
	}
	if err == nil && o.App == "" {
		err = i.db.PutOrder(ctx, row)
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		row.Failures, row.Failure = before.row.Failures+1, err.Error()
		row.Retry = i.now().Add(backoff(row.Failures, err))
		err = fmt.Errorf("obtain a certificate for %s: %w", o.Domain, err)
	default: // The new one may be due at once, but must not run out meanwhile.
		row.Retry = i.now().Add(min(max(cert.Leaf.NotAfter.Sub(i.now())/2, time.Second), firstBackoff))
	}
	return errors.Join(err, i.db.NoteAttempt(ctx, row))
}

// CheckOrders refuses an app's orders if they are faulty, or another app's.
func (i *Issuer) CheckOrders(ctx context.Context, orders []Order) (errs error) {
	if len(orders) == 0 {
		return nil
	}
	all, err := i.standings(ctx)
	if err != nil {
		return err
	}
	seen := map[string]string{}
	for _, o := range orders {
		if err := o.Check(); err != nil {
			errs = errors.Join(errs, fmt.Errorf("certificate for %s: %w", o.Domain, err))
		} else if s := all[o.Domain]; s.row.App != o.App {
			errs = errors.Join(errs, s.checkFree("drop acme here, and tls.domain alone will use the same one"))
		}
		if other, twice := seen[o.Domain]; twice && other != o.row().Settings {
			errs = errors.Join(errs, fmt.Errorf("two services have different acme settings for %s; keep them in one", o.Domain))
		}
		seen[o.Domain] = o.row().Settings
	}
	return errs
}

// SetOrders replaces an app's. The certificates stay.
func (i *Issuer) SetOrders(ctx context.Context, app string, orders []Order) error {
	rows, errs := i.db.Orders(ctx)
	for _, row := range rows {
		if row.App == app && !slices.ContainsFunc(orders, func(o Order) bool { return o.Domain == row.Domain }) {
			errs = errors.Join(errs, i.db.DeleteOrder(ctx, row.Domain, app))
		}
	}
	for _, o := range orders {
		errs = errors.Join(errs, i.db.PutOrder(ctx, o.row()))
	}
	return errs
}
