package router

import (
	"context"
	"crypto/tls"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const handshakeTime = 10 * time.Second

// certificate serves none that is merely installed. With none, the client is told that the name is unknown.
func (r *Router) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if !r.table.Load().secures(parseHost(hello.ServerName).name) {
		return nil, nil //nolint:nilnil // as crypto/tls wants it
	}
	return r.certs.GetCertificate(hello)
}

func (r *Router) serveTLS(conn *connection) {
	secure := tls.Server(conn.socket, r.tls)
	ctx, cancel := context.WithTimeout(r.dismissing, handshakeTime)
	err := secure.HandshakeContext(ctx)
	cancel()
	if err != nil {
		r.log.Debug("TLS handshake", "client", conn.ip, "error", err)
		return
	}
	conn.Conn, conn.secure = secure, true
	if secure.ConnectionState().NegotiatedProtocol == "h2" {
		r.serveHTTP2(conn, secure)
	} else {
		r.serveHTTP1(conn)
	}
}

func (r *Router) serveRedirects(conn *connection) {
	r.serveWith(&http.Server{Handler: http.HandlerFunc(r.redirect), ReadTimeout: handshakeTime}, conn, conn)
}

func (r *Router) redirect(w http.ResponseWriter, req *http.Request) {
	if r.certs.ServeChallenge(w, req) {
		return
	}
	host, target, port := parseHost(req.Host).name, req.URL.RequestURI(), r.httpsPort.Load()
	if !r.table.Load().secures(host) || !madeOf(host, ".-_") || !strings.HasPrefix(target, "/") || port == 0 {
		http.Error(w, "yoq: no service has this host as its tls.domain", http.StatusNotFound)
		return
	}
	if port != 443 {
		host += ":" + strconv.Itoa(int(port))
	}
	w.Header().Set("Location", "https://"+host+target)
	w.WriteHeader(http.StatusPermanentRedirect)
}
