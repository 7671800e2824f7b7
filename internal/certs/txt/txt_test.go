package txt

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"yoq/internal/certs/txt/txttest"
)

const challengeName = txttest.Name

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestProvidersChangeOnlyTheirValue(t *testing.T) {
	for name, open := range map[string]func(endpoint, token string) Provider{
		"cloudflare": func(endpoint, token string) Provider { return Cloudflare{endpoint, token, "zone"} },
		"gcloud":     func(endpoint, token string) Provider { return GoogleCloud{endpoint, token, "project", "zone"} },
		"route53": func(endpoint, token string) Provider {
			return Route53{endpoint, "us-east-1", "zone", AWSKey{ID: token, Secret: token}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			start := func(token string) (*txttest.Zone, Provider) {
				zone := txttest.NewZone()
				server := httptest.NewServer(zone)
				t.Cleanup(server.Close)
				return zone, open(server.URL, token)
			}
			zone, provider := start("right")
			for _, step := range []struct{ change, want string }{
				{"+a", `["a"]`}, {"+a", `["a"]`}, {"+b", `["a" "b"]`}, {"-a", `["b"]`}, {"-a", `["b"]`}, {"-b", `[]`}, {"-b", `[]`},
			} {
				change := provider.Add
				if step.change[0] == '-' {
					change = provider.Remove
				}
				if check(t, change(t.Context(), Record{challengeName, step.change[1:]})); fmt.Sprint(zone.Values()) != step.want {
					t.Fatalf("after %s the zone has %s, not %s", step.change, zone.Values(), step.want)
				}
			}
			_, provider = start("wrong")
			if err := provider.Add(t.Context(), Record{challengeName, "a"}); fmt.Sprint(err) != name+" answered 403: unknown caller; check its secrets and config" {
				t.Errorf("a wrong token gave %v", err)
			}
		})
	}
}

// The values are those of "get-vanilla" in AWS's test suite for signatures.
func TestAWSSignature(t *testing.T) {
	req := httptest.NewRequest(http.MethodGet, "https://example.amazonaws.com/", nil)
	AWSKey{ID: "AKIDEXAMPLE", Secret: "wJalrXUtnFEMI/K7MDENG+bPxRfiCYEXAMPLEKEY"}.sign(req, nil, "us-east-1", "service", time.Date(2015, 8, 30, 12, 36, 0, 0, time.UTC))
	if got := req.Header.Get("Authorization"); !strings.HasSuffix(got, "Signature=5fa00fa31553b73ebf1942676e86291e8372ff2a2260956d9b8aae1d763fbf31") {
		t.Errorf("got %s", got)
	}
}

func TestHookGetsTheRecordAndLeaksNoSecret(t *testing.T) {
	hook := Hook{
		Command: []string{"sh", "-c", `echo "$1 $YOQ_ACME_RECORD $YOQ_ACME_VALUE $TOKEN" | tee log; test "$1" = present`, "hook"},
		Dir:     t.TempDir(), Secrets: map[string]string{"TOKEN": "hunter2"},
	}
	record := Record{challengeName, "$(x)"}
	check(t, hook.Add(t.Context(), record))
	if log, _ := os.ReadFile(filepath.Join(hook.Dir, "log")); string(log) != "present "+challengeName+" $(x) hunter2\n" {
		t.Errorf("the hook got %q", log)
	}
	if err := hook.Remove(t.Context(), record); fmt.Sprint(err) != "hook sh: exit status 1: cleanup "+challengeName+" $(x) $TOKEN" {
		t.Errorf("its failure gave %v", err)
	}
}

func TestWatchWaitsAndFollowsAliases(t *testing.T) {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	defer socket.Close()
	var asked atomic.Int32
	go func() {
		_ = dns.ActivateAndServe(nil, socket, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			name := query.Question[0].Name
			text := name + " TXT stale"
			if name == challengeName+"." {
				text = name + " CNAME delegated.test."
			} else if asked.Add(1) > 2 {
				text = name + " TXT fresh"
			}
			record, _ := dns.NewRR(text)
			reply := new(dns.Msg).SetReply(query)
			reply.Answer = []dns.RR{record}
			_ = w.WriteMsg(reply)
		}))
	}()
	watch := Watch{Timeout: time.Minute, Interval: time.Millisecond, Server: netip.MustParseAddrPort(socket.LocalAddr().String())}
	if check(t, watch.Await(t.Context(), Record{challengeName, "fresh"})); asked.Load() != 3 {
		t.Errorf("it returned after %d answers", asked.Load())
	}
	watch.Timeout = time.Millisecond
	if err := watch.Await(t.Context(), Record{challengeName, "absent"}); err == nil || !strings.Contains(err.Error(), "did not appear") {
		t.Errorf("got %v", err)
	}
}
