// Package txttest fakes the APIs of Cloudflare, Route 53 and Google Cloud DNS, for tests.
package txttest

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// Name is the one name that a zone has.
const Name = "_acme-challenge.shop.test"

// A Zone serves all three APIs. Its id is "zone", its project "project", and its token or key's id "right".
type Zone struct {
	*http.ServeMux
	mu     sync.Mutex
	values []string
}

// NewZone returns an empty one.
func NewZone() *Zone {
	z := &Zone{ServeMux: http.NewServeMux()}
	z.cloudflare()
	z.gcloud()
	z.route53()
	return z
}

// Values returns those of [Name], in quotes.
func (z *Zone) Values() []string {
	z.mu.Lock()
	defer z.mu.Unlock()
	return slices.Clone(z.values)
}

// on answers with the text that handle returns, or with 400 if that is empty.
func (z *Zone) on(pattern, credential string, handle func(r *http.Request, body []byte) string) {
	z.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		z.mu.Lock()
		defer z.mu.Unlock()
		if !strings.HasPrefix(r.Header.Get("Authorization"), credential) {
			http.Error(w, "unknown\ncaller", http.StatusForbidden)
		} else if answer := handle(r, body); answer == "" {
			http.Error(w, "bad request: "+string(body), http.StatusBadRequest)
		} else {
			fmt.Fprint(w, answer)
		}
	})
}

func (z *Zone) cloudflare() {
	const records = "/client/v4/zones/zone/dns_records"
	z.on("GET "+records, "Bearer right", func(*http.Request, []byte) string {
		var items []string
		for i, value := range z.values {
			items = append(items, fmt.Sprintf(`{"id":"%d","type":"TXT","name":%q,"content":%q}`, i, Name, value))
		}
		return `{"success":true,"result":[` + strings.Join(items, ",") + `]}`
	})
	z.on("POST "+records, "Bearer right", func(_ *http.Request, body []byte) string {
		var record struct{ Type, Name, Content string }
		if json.Unmarshal(body, &record) != nil || record.Type != "TXT" || record.Name != Name {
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
}

func (z *Zone) gcloud() {
	const zone = "/dns/v1/projects/project/managedZones/zone"
	z.on("GET "+zone+"/rrsets", "Bearer right", func(*http.Request, []byte) string {
		if len(z.values) == 0 {
			return "{}"
		}
		values, _ := json.Marshal(z.values)
		return fmt.Sprintf(`{"rrsets":[{"name":"%s.","type":"TXT","ttl":300,"rrdatas":%s}]}`, Name, values)
	})
	z.on("POST "+zone+"/changes", "Bearer right", func(_ *http.Request, body []byte) string {
		var change struct{ Additions, Deletions [1]struct{ Rrdatas []string } }
		if json.Unmarshal(body, &change) != nil || !slices.Equal(change.Deletions[0].Rrdatas, z.values) {
			return ""
		}
		z.values = change.Additions[0].Rrdatas
		return "{}"
	})
}

func (z *Zone) route53() {
	const sets, credential = "/2013-04-01/hostedzone/zone/rrset", "AWS4-HMAC-SHA256 Credential=right/"
	z.on("GET "+sets, credential, func(*http.Request, []byte) string {
		name, values := Name, z.values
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
		case xml.Unmarshal(body, &change) != nil || change.Name != Name+".":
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
}
