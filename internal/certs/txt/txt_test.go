package txt

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
)

const challengeName = "_acme-challenge.shop.test"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A fakeZone stands in for a provider's API, and has the quoted values of one name.
type fakeZone struct {
	*http.ServeMux
	values []string
}

// on answers with the text that handle returns, or with 400 if that is empty.
func (z *fakeZone) on(pattern, credential string, handle func(r *http.Request, body []byte) string) {
	z.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if !strings.HasPrefix(r.Header.Get("Authorization"), credential) {
			http.Error(w, "unknown\ncaller", http.StatusForbidden)
		} else if answer := handle(r, body); answer == "" {
			http.Error(w, "bad request: "+string(body), http.StatusBadRequest)
		} else {
			fmt.Fprint(w, answer)
		}
	})
}

func (z *fakeZone) cloudflare(endpoint, token string) Provider {
	const records = "/client/v4/zones/zone/dns_records"
	z.on("GET "+records, "Bearer right", func(*http.Request, []byte) string {
		var items []string
		for i, value := range z.values {
			items = append(items, fmt.Sprintf(`{"id":"%d","type":"TXT","name":%q,"content":%q}`, i, challengeName, value))
		}
		return `{"success":true,"result":[` + strings.Join(items, ",") + `]}`
	})
	z.on("POST "+records, "Bearer right", func(_ *http.Request, body []byte) string {
		var record struct{ Type, Name, Content string }
		if json.Unmarshal(body, &record) != nil || record.Type != "TXT" || record.Name != challengeName {
			return ""
		}
		z.values = append(z.values, record.Content)
		return "{}"
	})
	z.on("DELETE "+records+"/{id}", "Bearer right", func(r *http.Request, _ []byte) string {
		i, _ := strconv.Atoi(r.PathValue("id"))
		z.values = slices.Delete(z.values, i, i+1)
		return "{}"
	})
	return Cloudflare{endpoint, token, "zone"}
}

func (z *fakeZone) gcloud(endpoint, token string) Provider {
	const zone = "/dns/v1/projects/project/managedZones/zone"
	z.on("GET "+zone+"/rrsets", "Bearer right", func(*http.Request, []byte) string {
		if len(z.values) == 0 {
			return "{}"
		}
		values, _ := json.Marshal(z.values)
		return fmt.Sprintf(`{"rrsets":[{"name":"%s.","type":"TXT","ttl":300,"rrdatas":%s}]}`, challengeName, values)
	})
	z.on("POST "+zone+"/changes", "Bearer right", func(_ *http.Request, body []byte) string {
		var change struct{ Additions, Deletions [1]struct{ Rrdatas []string } }
		if json.Unmarshal(body, &change) != nil || !slices.Equal(change.Deletions[0].Rrdatas, z.values) {
			return ""
		}
		z.values = change.Additions[0].Rrdatas
		return "{}"
	})
	return GoogleCloud{endpoint, token, "project", "zone"}
}

func (z *fakeZone) route53(endpoint, token string) Provider {
	const sets, credential = "/2013-04-01/hostedzone/zone/rrset", "AWS4-HMAC-SHA256 Credential=right/"
	z.on("GET "+sets, credential, func(*http.Request, []byte) string {
		name, values := challengeName, z.values
		if len(values) == 0 {
			name, values = "next.shop.test", []string{`"a neighbour's"`}
		}
		return "<ListResourceRecordSetsResponse><ResourceRecordSets><ResourceRecordSet><Name>" + name + ".</Name><Type>TXT</Type><TTL>300</TTL>" +
			"<ResourceRecords><ResourceRecord><Value>" + strings.Join(values, "</Value></ResourceRecord><ResourceRecord><Value>") +
			"</Value></ResourceRecord></ResourceRecords></ResourceRecordSet></ResourceRecordSets></ListResourceRecordSetsResponse>"
	})
	z.on("POST "+sets+"/", credential, func(_ *http.Request, body []byte) string {
		var change struct {
			Action string   `xml:"ChangeBatch>Changes>Change>Action"`
			Name   string   `xml:"ChangeBatch>Changes>Change>ResourceRecordSet>Name"`
			Values []string `xml:"ChangeBatch>Changes>Change>ResourceRecordSet>ResourceRecords>ResourceRecord>Value"`
		}
		switch {
		case xml.Unmarshal(body, &change) != nil || change.Name != challengeName+".":
			return ""
		case change.Action == "UPSERT" && len(change.Values) > 0:
			z.values = change.Values
		case change.Action == "DELETE" && slices.Equal(change.Values, z.values):
			z.values = nil
		default:
			return ""
		}
		return "<ChangeResourceRecordSetsResponse/>"
	})
	return Route53{endpoint, "us-east-1", "zone", AWSKey{ID: token, Secret: token}}
}

func TestProvidersChangeOnlyTheirValue(t *testing.T) {
	for name, open := range map[string]func(*fakeZone, string, string) Provider{
		"cloudflare": (*fakeZone).cloudflare, "gcloud": (*fakeZone).gcloud, "route53": (*fakeZone).route53,
	} {
		t.Run(name, func(t *testing.T) {
			start := func(token string) (*fakeZone, Provider) {
				zone := &fakeZone{ServeMux: http.NewServeMux()}
				server := httptest.NewServer(zone)
				t.Cleanup(server.Close)
				return zone, open(zone, server.URL, token)
			}
			zone, provider := start("right")
			for _, step := range []struct{ change, want string }{
				{"+a", `["a"]`}, {"+a", `["a"]`}, {"+b", `["a" "b"]`}, {"-a", `["b"]`}, {"-a", `["b"]`}, {"-b", `[]`}, {"-b", `[]`},
			} {
				change := provider.Add
				if step.change[0] == '-' {
					change = provider.Remove
				}
				if check(t, change(t.Context(), Record{challengeName, step.change[1:]})); fmt.Sprint(zone.values) != step.want {
					t.Fatalf("after %s the zone has %s, not %s", step.change, zone.values, step.want)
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
