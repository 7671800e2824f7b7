// Package remote is what a command does with --server, where that is more than one request.
//
// It knows no flags. It shows progress on stderr, and leaves the result to its caller.
package remote

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"strings"
	"time"

	"yoq/internal/api"
	"yoq/internal/cluster/trust"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/view"
)

// TokenVariable holds the API token, in place of the file.
const TokenVariable = "YOQ_API_TOKEN"

// Dial returns a client for hosts between commas. It connects at the first request.
func Dial(list string) (*wire.Client, error) {
	var servers []string
	for host := range strings.SplitSeq(list, ",") {
		server := wire.WithPort(strings.TrimSpace(host), wire.APIPort)
		if u, err := url.Parse("//" + server); err != nil || u.Host != server || u.Hostname() == "" {
			return nil, fmt.Errorf("--server is %q; give a host, or host:port", host)
		}
		servers = append(servers, server)
	}
	token, err := apiToken()
	if err != nil {
		return nil, err
	}
	client := wire.NewClient(token, trust.Bearer(sha256.Sum256([]byte(token))), servers...)
	client.Plain, client.Patience = true, 10*time.Second
	return client, nil
}

func apiToken() (string, error) {
	if token := strings.TrimSpace(os.Getenv(TokenVariable)); token != "" {
		return api.ParseToken(token)
	}
	home, err := engine.Home()
	if err != nil {
		return "", err
	}
	token, err := api.ReadToken(home)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("there is no API token; set %s, or copy the server's api_token to %s", TokenVariable, home)
	}
	return token, err
}

// Explain adds the remedy to a failure to reach a server.
func Explain(err error) error {
	op, failed := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, trust.ErrStranger):
		return fmt.Errorf("%w; set %s to the cluster's API token, or to one from `yoq token create --server`", err, TokenVariable)
	case failed && op.Op == "dial":
		return fmt.Errorf("%w; see that `yoq init-server` or `yoq serve` runs there, or name another with --server", err)
	}
	return err
}

// Path joins segments, which stay text whatever they hold.
func Path(segments ...string) string {
	return "/" + strings.Join(view.Map(segments, url.PathEscape), "/")
}
