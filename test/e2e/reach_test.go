package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"yoq/test/testhost"
)

// proxiedName is in no DNS, so only a proxy leads to it.
const proxiedName = "registry.test"

// startTLSFront serves the registry with a certificate that is its own authority.
func startTLSFront(t *testing.T) (addr, authority string) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	check(t, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
		DNSNames: []string{proxiedName}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	template.Subject.CommonName = proxiedName
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)

	server := httptest.NewUnstartedServer(passOn)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}}}
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))
}

func TestPrivateAuthority(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		registry, authority := startTLSFront(t)
		image := registry + "/busybox"
		expectRefusal(t, h, 1, "certs.d/"+registry, "pull", "-q", image)

		for _, parent := range []string{"/etc/docker", h.Home + "/.docker", h.Home + "/.config/docker"} {
			path := filepath.Join(parent, "certs.d", registry, "ca.crt")
			check(t, os.MkdirAll(filepath.Dir(path), 0o755))
			check(t, os.WriteFile(path, []byte(authority), 0o644))
			h.Yoq("pull", image)
			check(t, os.Remove(path))
		}

		h.Setenv("YOQ_INSECURE_REGISTRIES", registry)
		h.Yoq("pull", image)
	})
}

func TestPullThroughAProxy(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		registry, authority := startTLSFront(t)
		h.Setenv("SSL_CERT_FILE", writeAtHome(t, h, "bundle.pem", authority))
		proxy := startFront(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodConnect || r.Host != proxiedName+":443" || r.Header.Get("Proxy-Authorization") != "Basic "+encodedAccount {
				w.WriteHeader(http.StatusProxyAuthRequired)
			} else if err := tunnel(w, registry); err != nil {
				t.Errorf("proxy: %v", err)
			}
		})
		image := proxiedName + "/busybox"
		h.Setenv("https_proxy", "http://"+testhost.RegistryUser+":"+testhost.RegistryPassword+"@"+proxy)
		expect(t, h, image, map[string]string{"echo runs": "runs"})

		h.Setenv("NO_PROXY", proxiedName)
		expectRefusal(t, h, 1, "cannot reach "+proxiedName, "pull", "-q", image)
	})
}

// tunnel grants a CONNECT request, and carries bytes until the client leaves.
func tunnel(w http.ResponseWriter, addr string) error {
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	defer server.Close()
	client, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return err
	}
	defer client.Close()
	if _, err := io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n"); err != nil {
		return err
	}
	go func() { _, _ = io.Copy(client, server) }()
	_, _ = io.Copy(server, client) // A client may leave with a reset.
	return nil
}

func TestMirrors(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		// A bare entry stands for the default registry, and the image keeps its short name.
		h.Registry.Put("library/tool", h.Registry.Get("busybox"))
		h.Setenv("YOQ_REGISTRY_MIRRORS", "http://"+testhost.RegistryAddr)
		expect(t, h, "tool", map[string]string{"echo runs": "runs"})
		expectYoq(t, h, "[tool:latest]", "inspect", "-f", "{{.RepoTags}}", "tool")

		// A mirror that refuses is passed over, and never sees the origin's password.
		var asked atomic.Bool
		mirror := startFront(t, func(w http.ResponseWriter, r *http.Request) {
			asked.Store(true)
			if r.Header.Get("Authorization") != "" {
				t.Errorf("the mirror got credentials with %s", r.URL)
			}
			behindPassword(http.NotFound)(w, r)
		})
		origin := startFront(t, behindPassword(passOn.ServeHTTP))
		logIn(h, origin)
		h.Setenv("YOQ_REGISTRY_MIRRORS", origin+"=http://"+mirror)
		h.Yoq("pull", origin+"/busybox")
		if !asked.Load() {
			t.Error("the mirror was not asked")
		}
	})
}
