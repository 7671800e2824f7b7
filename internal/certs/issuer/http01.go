package issuer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"

	"golang.org/x/crypto/acme"
	"golang.org/x/sys/unix"
)

// httpSolver stores the answer, where the router finds it. If nothing has port
// 80 it also listens there. It sets hint to what a refusal may be due to.
func (i *Issuer) httpSolver(o Order, hint *string) solver {
	return func(ctx context.Context, client *acme.Client, token string) (func() error, error) {
		answer, err := client.HTTP01ChallengeResponse(token)
		if err != nil {
			return nil, err
		}
		// Orders take turns, or one would close the port on another.
		table, n := i.home.Locks("port", "80")
		turn, err := awaitLock(ctx, table, n)
		if err != nil {
			return nil, err
		}
		if err := i.db.PutChallenge(ctx, o.Domain, token, answer); err != nil {
			return nil, errors.Join(err, turn.Close())
		}
		server := &http.Server{ReadTimeout: requestTimeout, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !i.store.ServeChallenge(w, r) {
				http.NotFound(w, r)
			}
		})}
		*hint = fmt.Sprintf("port 80 of %s must lead to this machine", o.Domain)
		// Without the port it may still work: a proxy in front can pass the request to the router.
		switch listener, err := net.Listen("tcp", ":80"); {
		case err == nil:
			go func() { _ = server.Serve(listener) }()
		case errors.Is(err, unix.EACCES):
			*hint = "you may not listen on port 80; lower the sysctl net.ipv4.ip_unprivileged_port_start to 80, or use a DNS provider"
		default:
			*hint += ", and what has that port here must be yoq's router, or pass the request to it"
		}
		return func() error {
			return errors.Join(server.Close(), i.db.PutChallenge(context.WithoutCancel(ctx), o.Domain, "", ""), turn.Close())
		}, nil
	}
}
