package issuer

import (
	"context"
	"maps"
	"slices"
)

// Certificate describes a domain's certificate and its order. Times are Unix
// seconds, and null while an order has yet to succeed.
type Certificate struct {
	Domain   string `json:"domain"`
	NotAfter *int64 `json:"not_after"`
	// Source is manual or acme.
	Source  string `json:"source"`
	Created *int64 `json:"created_at"`

	// Managed says that it is renewed. The rest is null unless it applies.
	Managed      bool    `json:"managed"`
	Challenge    *string `json:"challenge"`
	Directory    *string `json:"directory_url"`
	Provider     *string `json:"provider"`
	TimeoutSecs  *int    `json:"propagation_timeout_secs"`
	IntervalSecs *int    `json:"poll_interval_secs"`
	App          *string `json:"app"`
	NextAttempt  *int64  `json:"next_attempt_at"`
	// Failure is why the last attempt failed.
	Failure *string `json:"error"`
}

// List describes every domain, in order. It needs no key.
func (i *Issuer) List(ctx context.Context) ([]Certificate, error) {
	all, err := i.standings(ctx)
	list := make([]Certificate, 0, len(all))
	for _, domain := range slices.Sorted(maps.Keys(all)) {
		s, c := all[domain], Certificate{Domain: domain, Source: "acme"}
		if s.cert != nil {
			c.NotAfter, c.Created, c.Directory = new(s.cert.NotAfter.Unix()), new(s.cert.Created.Unix()), unlessEmpty(s.cert.Issuer)
			if s.cert.Issuer == "" {
				c.Source = "manual"
			}
		}
		if o := s.order; o != nil {
			c.Managed, c.Challenge, c.Directory, c.App = true, new(o.challenge()), &o.Directory, unlessEmpty(o.App)
			c.NextAttempt, c.Failure = new(max(s.nextAttempt().Unix(), i.now().Unix())), unlessEmpty(s.row.Failure)
			if o.DNS != nil {
				c.Provider, c.TimeoutSecs, c.IntervalSecs = &o.DNS.Provider, &o.DNS.TimeoutSecs, &o.DNS.IntervalSecs
			}
		}
		list = append(list, c)
	}
	return list, err
}

func unlessEmpty(s string) *string {
	if s == "" {
		return nil
	}
	return &s
}
