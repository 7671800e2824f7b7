package e2e

import (
	"crypto/tls"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"yoq/internal/certs/txt/txttest"
	"yoq/test/testhost"
)

// fakeProviders answers for the providers' APIs under their real names, and has pebble see the zone.
func fakeProviders(t *testing.T, h *testhost.Host) *txttest.Zone {
	names := []string{"api.cloudflare.com", "route53.amazonaws.com", "dns.googleapis.com"}
	check(t, os.WriteFile("/etc/hosts", []byte("127.0.0.1 localhost\n127.0.0.9 "+strings.Join(names, " ")+"\n"), 0o644))
	base := filepath.Join(h.Home, "trusted/providers")
	h.Mkdir(filepath.Dir(base))
	writeSelfSigned(t, base, names...)
	h.Setenv("SSL_CERT_DIR", filepath.Dir(base))
	certificate, err := tls.LoadX509KeyPair(base+".crt", base+".key")
	check(t, err)
	listener, err := tls.Listen("tcp", "127.0.0.9:443", &tls.Config{Certificates: []tls.Certificate{certificate}})
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	zone := txttest.NewZone()
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			zone.ServeHTTP(w, r)
			if err := os.WriteFile(filepath.Join(h.Work, txttest.Name), []byte(strings.Trim(strings.Join(zone.Values(), ""), `"`)), 0o644); err != nil {
				t.Error(err)
			}
		}))
	}()
	return zone
}

func TestDNSProviders(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		startPebble(t, h, 3600)
		zone := fakeProviders(t, h)
		h.Yoq("secret", "set", "good", "right")
		h.Yoq("secret", "set", "bad", "wrong")
		for provider, flags := range map[string]string{
			"cloudflare": "--dns-secret api_token=TOKEN --dns-config zone_id=zone",
			"route53":    "--dns-secret access_key_id=TOKEN --dns-secret secret_access_key=TOKEN --dns-config hosted_zone_id=zone",
			"gcloud":     "--dns-secret access_token=TOKEN --dns-config project=project --dns-config managed_zone=zone",
		} {
			for _, attempt := range []struct{ secret, want string }{{"bad", provider + " answered 403"}, {"good", "shop.test: obtained"}} {
				args := "cert provision shop.test --directory-url " + pebbleDirectory + " --dns-config resolver=" + pebbleResolver +
					" --dns-provider " + provider + " " + strings.ReplaceAll(flags, "TOKEN", attempt.secret)
				if got := h.Try(h.Command("yoq", strings.Fields(args)...)); !strings.Contains(got.Stdout+got.Stderr, attempt.want) {
					t.Fatalf("%s gave %+v", args, got)
				}
			}
			if left := zone.Values(); len(left) > 0 {
				t.Errorf("%s still has %s", provider, left)
			}
			h.Yoq("cert", "rm", "shop.test")
			h.Yoq("cert", "reset", "--force") // One time in a hundred, pebble would spare the same account the next challenge.
		}
	})
}
