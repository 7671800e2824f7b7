package issuer

import (
	"context"
	"errors"
	"time"

	"golang.org/x/crypto/acme"

	"yoq/internal/wait"
)

const (
	firstBackoff = 2 * time.Minute
	lastBackoff  = 6 * time.Hour
	// glance bounds a sleep: timers stand still in a suspend, and commands change what is stored.
	glance = time.Minute
)

// backoff makes at most four attempts in any hour. Let's Encrypt allows five failures.
func backoff(failures int, cause error) time.Duration {
	wait := min(firstBackoff<<(2*min(failures-1, 8)), lastBackoff)
	if problem, ok := errors.AsType[*acme.Error](cause); ok {
		if asked, limited := acme.RateLimit(problem); limited {
			wait = max(wait, min(asked, 7*24*time.Hour), time.Hour)
		}
	}
	return wait
}

// renewal is when a third of the certificate's life is left. One that is
// missing, or from another server than the order's, is overdue.
func (s standing) renewal() time.Time {
	if s.cert == nil || s.cert.Issuer != "" && s.cert.Issuer != s.order.Directory {
		return time.Time{}
	}
	return s.cert.NotAfter.Add(-s.cert.NotAfter.Sub(s.cert.NotBefore) / 3)
}

func (s standing) nextAttempt() time.Time {
	if renewal := s.renewal(); renewal.After(s.row.Retry) {
		return renewal
	}
	return s.row.Retry
}

// Keep carries out a domain's order whenever it is due, until ctx ends. Failures are stored, and passed to report.
func (i *Issuer) Keep(ctx context.Context, domain string, report func(error)) error {
	for {
		pause := glance
		err := i.locked(ctx, domain, func(s standing) error {
			if s.order == nil {
				return nil
			}
			if left := s.nextAttempt().Sub(i.now()); left > 0 {
				pause = min(pause, left)
				return nil
			}
			pause = 0
			return i.attempt(ctx, *s.order, s)
		})
		if err != nil && ctx.Err() == nil {
			pause = firstBackoff // The failure may not have been stored.
			report(err)
		}
		if err := wait.For(ctx, pause); err != nil {
			return err
		}
	}
}
