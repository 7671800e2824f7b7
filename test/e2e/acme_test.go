package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"yoq/test/testhost"
)

const (
	pebbleDirectory = "https://localhost:14000/dir"
	pebbleResolver  = "127.0.0.1:8053"
)

// startPebble runs Let's Encrypt's test server, has yoq trust it, and returns the root of what it issues.
// To it every name but lost.test is this host, and has the TXT record that a file of that name in h.Work holds.
func startPebble(t *testing.T, h *testhost.Host, lifetimeSeconds int) *x509.CertPool {
	datagrams, err := net.ListenPacket("udp", pebbleResolver)
	check(t, err)
	streams, err := net.Listen("tcp", pebbleResolver)
	check(t, err)
	zone := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply, name := new(dns.Msg).SetReply(query), query.Question[0].Name
		header := dns.RR_Header{Name: name, Rrtype: query.Question[0].Qtype, Class: dns.ClassINET}
		if value, err := os.ReadFile(filepath.Join(h.Work, strings.TrimSuffix(name, "."))); err == nil && header.Rrtype == dns.TypeTXT {
			reply.Answer = []dns.RR{&dns.TXT{Hdr: header, Txt: []string{string(value)}}}
		} else if header.Rrtype == dns.TypeA && name != "lost.test." {
			reply.Answer = []dns.RR{&dns.A{Hdr: header, A: net.IPv4(127, 0, 0, 1)}}
		}
		_ = w.WriteMsg(reply)
	})
	go func() { _ = dns.ActivateAndServe(nil, datagrams, zone) }()
	go func() { _ = dns.ActivateAndServe(streams, nil, zone) }()

	base := filepath.Join(h.Home, "pebble")
	writeSelfSigned(t, base, "localhost")
	h.Setenv("SSL_CERT_FILE", base+".crt")
	check(t, os.WriteFile(base+".json", fmt.Appendf(nil, `{"pebble": {
		"listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000", "httpPort": 80,
		"certificate": %q, "privateKey": %q, "certificateValidityPeriod": %d}}`, base+".crt", base+".key", lifetimeSeconds), 0o644))
	pebble := exec.Command("pebble", "-strict", "-config", base+".json", "-dnsserver", pebbleResolver)
	pebble.Env, pebble.Stdout, pebble.Stderr = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_AUTHZREUSE=0"}, t.Output(), t.Output()
	check(t, pebble.Start())
	t.Cleanup(func() { _, _ = pebble.Process.Kill(), pebble.Wait() })

	roots := x509.NewCertPool()
	h.Eventually(func() error {
		for _, url := range []string{"https://localhost:15000/roots/0", pebbleDirectory} {
			result := h.Try(h.Command("curl", "-fsS", "--cacert", base+".crt", url))
			if roots.AppendCertsFromPEM([]byte(result.Stdout)); result.Status != 0 {
				return fmt.Errorf("pebble: %s", result.Stderr)
			}
		}
		return nil
	})
	return roots
}

// awaitCertificate waits until the router serves a domain under a trusted certificate with another serial number than old.
func awaitCertificate(h *testhost.Host, roots *x509.CertPool, domain, old string) (serial string) {
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, ServerName: domain}, DisableKeepAlives: true}}
	h.Eventually(func() error {
		req, _ := http.NewRequest(http.MethodGet, "https://127.0.0.1/hostname", nil)
		req.Host = domain
		resp, err := client.Do(req)
		if err != nil {
			return fmt.Errorf("%w\n%s", err, h.Yoq("cert", "list"))
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		if serial = resp.TLS.PeerCertificates[0].SerialNumber.String(); serial == old || string(body) != "web\n" {
			return fmt.Errorf("%s answers %q with certificate %s", domain, body, serial)
		}
		return err
	})
	return serial
}

const securedWeb = `
	[service.web]
	IMAGE
	command = ["httpd", "-f", "-h", "/etc"]
	hostname = "web"
	ports = ["8080:80"]
	`

// allowPort80 is what the error and the manual tell an ordinary user to do.
func allowPort80(t *testing.T) {
	check(t, os.WriteFile("/proc/sys/net/ipv4/ip_unprivileged_port_start", []byte("80"), 0))
}

func TestMonitorObtainsAndRenewsACertificate(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		roots := startPebble(t, h, 12)
		allowPort80(t)
		writeManifest(t, h, securedWeb+`tls = { domain = "shop.test", acme = { email = "ops@shop.test", directory_url = "`+pebbleDirectory+`" } }`)
		h.Yoq("up", "-d")
		awaitCertificate(h, roots, "shop.test", awaitCertificate(h, roots, "shop.test", ""))

		if result := h.Try(h.Command("yoq", "cert", "rm", "shop.test")); !strings.Contains(result.Stderr, "is managed by app app") {
			t.Errorf("cert rm: %+v", result)
		}
		h.Yoq("down")
		h.Yoq("cert", "rm", "shop.test")
	})
}

func TestCertProvisionAndRenew(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		roots := startPebble(t, h, 90*24*3600)
		provision := func(want string, args ...string) {
			t.Helper()
			result := h.Try(h.Command("yoq", append([]string{"cert", "provision", "--directory-url", pebbleDirectory}, args...)...))
			if !strings.Contains(result.Stdout+result.Stderr, want) {
				t.Fatalf("cert provision %q: %+v", args, result)
			}
		}
		if h.Rootless {
			provision("ip_unprivileged_port_start", "shop.test")
		}
		allowPort80(t)
		provision("port 80 of lost.test must lead to this machine", "lost.test")
		provision("only the dns-01 challenge", "*.shop.test")
		provision("shop.test: obtained", "shop.test")
		provision("not yet due", "shop.test")

		h.Yoq("secret", "set", "dns", "hunter2")
		provision("*.shop.test: obtained", "*.shop.test", "--dns-provider", "exec", "--dns-secret", "TOKEN=dns", "--dns-config", "resolver="+pebbleResolver,
			"--dns-hook", "sh", "--dns-hook-arg", "-c", "--dns-hook-arg",
			`test $TOKEN = hunter2 && case $0 in present) printf %s "$YOQ_ACME_VALUE" >$YOQ_ACME_RECORD;; cleanup) rm $YOQ_ACME_RECORD;; esac`)
		if left, _ := filepath.Glob(filepath.Join(h.Work, "_acme*")); len(left) > 0 {
			t.Errorf("%s was not withdrawn", left)
		}

		// From here on the router has port 80, and answers the challenge for the command.
		for _, domain := range []struct{ served, stored string }{{"shop.test", "shop.test"}, {"www.shop.test", "*.shop.test"}} {
			writeManifest(t, h, securedWeb+`tls.domain = "`+domain.served+`"`)
			h.Yoq("up", "-d")
			first := awaitCertificate(h, roots, domain.served, "")
			h.Yoq("cert", "renew", domain.stored)
			awaitCertificate(h, roots, domain.served, first)
		}

		var list []struct {
			Domain, Source, Challenge, Provider string
			Managed                             bool
		}
		listing := h.Yoq("cert", "list", "--json")
		if check(t, json.Unmarshal([]byte(listing), &list)); fmt.Sprint(list) != "[{*.shop.test acme dns-01 exec true} {shop.test acme http-01  true}]" {
			t.Errorf("cert list: %s", listing)
		}
		h.Yoq("down")
		s := startServe(t, h)
		s.Do(http.MethodDelete, "/v1/certificates/*.shop.test", "")
		if left := s.Do(http.MethodGet, "/v1/certificates", ""); strings.Contains(left, "*") || !strings.Contains(left, `"domain":"shop.test"`) {
			t.Errorf("the API lists %s", left)
		}
		h.Yoq("cert", "rm", "shop.test")
	})
}
