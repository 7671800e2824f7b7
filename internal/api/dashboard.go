package api

import (
	"net"
	"net/http"
	"strings"

	"yoq/internal/dashboard"
)

// linkHolder is the name in the logs of whoever follows [Server.DashboardLink]. No stored token can have it.
const linkHolder = "dashboard link"

// DashboardLink returns an address that opens the dashboard, signed in. A
// browser's history keeps it, so its token can only read, and ends with the server.
func (s *Server) DashboardLink(listening net.Addr) string {
	return "http://" + listening.String() + "/#token=" + s.linkToken
}

func linkCaller() caller {
	return caller{linkHolder, []Scope{"apps:read", "containers:read", "status:read"}}
}

func (s *Server) getDashboard(w http.ResponseWriter, _ *http.Request) error {
	dashboard.ServePage(w)
	return nil
}

// refuseBrowser is [refuse], but gives a browser that wants the dashboard a form to sign in with.
func refuseBrowser(w http.ResponseWriter, r *http.Request, err error) {
	if callOf(r).route.pattern != "/" || statusOf(err) != http.StatusUnauthorized || !strings.Contains(r.Header.Get("Accept"), "text/html") {
		refuse(w, err)
		return
	}
	w.Header().Set("WWW-Authenticate", `Bearer realm="yoq"`)
	dashboard.ServeSignIn(w)
}
