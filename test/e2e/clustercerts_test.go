package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

func TestClusterCertificates(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		// Heartbeats are 20 minutes apart, so nothing here can have waited for one.
		r := startCluster(t, h, 1, 2, "--offline-after", "1h", "--allow-plain-http")
		server := r.servers[0]
		r.awaitAnswer("http://"+server.Addr+":7700/health", "", "ok")
		var roots *x509.CertPool
		check(t, server.Enter(func() error {
			roots = startPebble(t, h, 3600)
			return nil
		}))
		server.stop(unix.SIGTERM) // It has yet to trust Pebble.
		server.start()
		r.leader()

		writeManifest(t, h, peerService("one", "require", "CERT_REQUIRED", `required_labels = "name=agent1"
			ports = ["8443:443"]
			http_proxy.host = "one.test"`)+`
			[service.two]
			image = "`+testhost.Python+`"
			command = ["python3", "-m", "http.server", "-d", "/etc", "80"]
			stop_signal = "KILL"
			ports = ["8080:80"]
			required_labels = "name=agent2"
			tls = { peer = "warn", domain = "shop.test", acme = { email = "ops@shop.test", directory_url = "`+pebbleDirectory+`" } }`)
		r.yoq("up")
		r.awaitAnswer("http://"+server.Addr+":17080/", "one.test", "^spiffe://yoq/router$")
		a, id := r.holder("app-two")
		if got := a.Yoq("exec", id, "sh", "-c", "curl -sS --cacert $YOQ_TLS_CA --cert $YOQ_TLS_CERT https://one"); got != "spiffe://yoq/app/app/service/two" {
			t.Errorf("across nodes, the client is %q", got)
		}
		awaitTrusted(h, roots, server.Addr, "shop.test")
		r.await(`shop.test .*acme`, "cert", "list")
	})
}

func awaitTrusted(h *testhost.Host, roots *x509.CertPool, addr, domain string) {
	h.Eventually(func() error {
		conn, err := tls.Dial("tcp", addr+":443", &tls.Config{RootCAs: roots, ServerName: domain})
		if err != nil {
			return err
		}
		return conn.Close()
	})
}
