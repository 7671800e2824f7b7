package issuer

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/acme"

	"yoq/internal/certs/txt"
)

const (
	requestTimeout = 30 * time.Second
	// patience is for one attempt, apart from the wait for DNS.
	patience = 5 * time.Minute
)

// A solver proves control of a domain. Its undo must be called, unless it fails.
type solver func(ctx context.Context, client *acme.Client, token string) (undo func() error, err error)

func (i *Issuer) obtain(ctx context.Context, o Order) (_ tls.Certificate, err error) {
	limit, hint := patience, ""
	solve := i.httpSolver(o, &hint)
	if o.DNS != nil {
		limit += time.Duration(o.DNS.TimeoutSecs) * time.Second
		if solve, err = i.dnsSolver(ctx, o); err != nil {
			return tls.Certificate{}, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	client, err := i.register(ctx, o)
	if err != nil {
		return tls.Certificate{}, explain(err)
	}
	cert, err := complete(ctx, client, o, solve)
	if _, refused := errors.AsType[*acme.AuthorizationError](err); refused && hint != "" {
		return cert, fmt.Errorf("%w; %s", explain(err), hint)
	}
	return cert, explain(err)
}

// register accepts the server's terms, and keeps the account's contact current.
func (i *Issuer) register(ctx context.Context, o Order) (*acme.Client, error) {
	key, err := i.store.AccountKey(ctx, o.Directory)
	if err != nil {
		return nil, err
	}
	client := &acme.Client{Key: key, DirectoryURL: o.Directory, UserAgent: "yoq", HTTPClient: &http.Client{Timeout: requestTimeout}, RetryBackoff: retrySoon}
	if _, err := client.Discover(ctx); err != nil {
		return nil, fmt.Errorf("read the directory %s: %w", o.Directory, explain(err))
	}
	account := &acme.Account{Contact: []string{"mailto:" + o.Email}}
	if _, err = client.Register(ctx, account, acme.AcceptTOS); errors.Is(err, acme.ErrAccountAlreadyExists) {
		_, _ = client.UpdateReg(ctx, account) // A refusal is no reason to let a certificate expire.
		return client, nil
	}
	return client, err
}

// retrySoon is for stale nonces and hiccups. The library would also sit out a rate limit, which is for [backoff].
func retrySoon(n int, _ *http.Request, resp *http.Response) time.Duration {
	switch {
	case n > 5 || resp.StatusCode == http.StatusTooManyRequests:
		return 0
	case resp.StatusCode == http.StatusBadRequest:
		return time.Millisecond
	}
	return time.Duration(n) * time.Second
}

func complete(ctx context.Context, client *acme.Client, o Order, solve solver) (cert tls.Certificate, err error) {
	order, err := client.AuthorizeOrder(ctx, acme.DomainIDs(o.Domain))
	if err != nil {
		return cert, err
	}
	for _, url := range order.AuthzURLs {
		if err := authorize(ctx, client, url, o.challenge(), solve); err != nil {
			return cert, err
		}
	}
	if _, err := client.WaitOrder(ctx, order.URI); err != nil {
		return cert, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return cert, err
	}
	request, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: []string{o.Domain}}, key)
	if err != nil {
		return cert, err
	}
	cert.PrivateKey = key
	if cert.Certificate, _, err = client.CreateCertFromOrder(ctx, order, request, true); err == nil {
		cert.Leaf, err = x509.ParseCertificate(cert.Certificate[0])
	}
	return cert, err
}

func authorize(ctx context.Context, client *acme.Client, url, kind string, solve solver) error {
	authorization, err := client.GetAuthorization(ctx, url)
	if err != nil || authorization.Status == acme.StatusValid {
		return err
	}
	n := slices.IndexFunc(authorization.Challenges, func(c *acme.Challenge) bool { return c.Type == kind })
	if n < 0 {
		return fmt.Errorf("the server offers no %s challenge; choose the other kind", kind)
	}
	undo, err := solve(ctx, client, authorization.Challenges[n].Token)
	if err != nil {
		return err
	}
	if _, err = client.Accept(ctx, authorization.Challenges[n]); err == nil {
		_, err = client.WaitAuthorization(ctx, url)
	}
	// A record that is left behind does no harm, and a certificate that is not renewed does.
	if err := undo(); err != nil {
		slog.Warn("the challenge was not withdrawn", "domain", authorization.Identifier.Value, "error", err)
	}
	return err
}

// A refusal is a server's answer, without the library's framing.
type refusal struct {
	text  string
	cause error
}

func (r refusal) Error() string { return r.text }
func (r refusal) Unwrap() error { return r.cause }

func explain(err error) error {
	var problems []error
	switch e := err.(type) { //nolint:errorlint // What we have wrapped is explained already.
	case *acme.AuthorizationError:
		problems = e.Errors
	case *acme.Error:
		problems = []error{e}
	}
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown && problems == nil {
		return refusal{err.Error() + "; add the server's root to the system's trusted ones", nil}
	}
	if len(problems) == 0 {
		return err
	}
	problem, ok := errors.AsType[*acme.Error](problems[0])
	if !ok {
		return err
	}
	kind := problem.ProblemType[strings.LastIndex(problem.ProblemType, ":")+1:]
	if kind == "" {
		kind = fmt.Sprint("HTTP ", problem.StatusCode)
	}
	return refusal{fmt.Sprintf("the ACME server says %s: %s", kind, txt.Excerpt(problem.Detail)), problem}
}
