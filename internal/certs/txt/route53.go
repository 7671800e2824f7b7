package txt

import (
	"context"
	"encoding/xml"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// Route53 is a hosted zone behind version 2013-04-01 of that API.
type Route53 struct {
	endpoint, region, zone string
	key                    AWSKey
}

// NewRoute53 takes a region only to tell AWS's partitions apart: each has one endpoint.
func NewRoute53(key AWSKey, hostedZoneID, region string) Route53 {
	r := Route53{"https://route53.amazonaws.com", "us-east-1", strings.TrimPrefix(hostedZoneID, "/hostedzone/"), key}
	if strings.HasPrefix(region, "cn-") {
		r.endpoint, r.region = "https://route53.amazonaws.com.cn", "cn-northwest-1"
	} else if strings.HasPrefix(region, "us-gov-") {
		r.endpoint, r.region = "https://route53.us-gov.amazonaws.com", "us-gov-west-1"
	}
	return r
}

type route53Set struct {
	Name    string
	Type    string
	TTL     int
	Records []route53Record `xml:"ResourceRecords>ResourceRecord"`
}

type route53Record struct{ Value string }

type route53Change struct {
	XMLName xml.Name   `xml:"https://route53.amazonaws.com/doc/2013-04-01/ ChangeResourceRecordSetsRequest"`
	Action  string     `xml:"ChangeBatch>Changes>Change>Action"`
	Set     route53Set `xml:"ChangeBatch>Changes>Change>ResourceRecordSet"`
}

func (z Route53) send(ctx context.Context, method, suffix string, body []byte) ([]byte, error) {
	return send(ctx, "route53", method, z.endpoint+"/2013-04-01/hostedzone/"+url.PathEscape(z.zone)+"/rrset"+suffix, body, func(req *http.Request) {
		req.Header.Set("Content-Type", "application/xml")
		z.key.sign(req, body, z.region, "route53", time.Now())
	})
}

// Add implements [Provider].
func (z Route53) Add(ctx context.Context, r Record) error { return z.edit(ctx, r, true) }

// Remove implements [Provider].
func (z Route53) Remove(ctx context.Context, r Record) error { return z.edit(ctx, r, false) }

func (z Route53) edit(ctx context.Context, r Record, present bool) error {
	set := route53Set{Name: r.Name + ".", Type: "TXT", TTL: ttl}
	reply, err := z.send(ctx, http.MethodGet, "?"+url.Values{"name": {set.Name}, "type": {set.Type}, "maxitems": {"1"}}.Encode(), nil)
	if err != nil {
		return err
	}
	var list struct {
		Sets []route53Set `xml:"ResourceRecordSets>ResourceRecordSet"`
	}
	if err := xml.Unmarshal(reply, &list); err != nil {
		return fmt.Errorf("read route53's answer: %w", err)
	}
	// The listing starts at the name, so with no such set it has the next.
	if len(list.Sets) > 0 && list.Sets[0].Name == set.Name && list.Sets[0].Type == set.Type {
		set = list.Sets[0]
	}
	var values []string
	for _, record := range set.Records {
		values = append(values, record.Value)
	}
	values, changed := edited(values, r, present)
	if !changed {
		return nil
	}
	change := route53Change{Action: "DELETE", Set: set}
	if len(values) > 0 {
		change.Action, change.Set.Records = "UPSERT", nil
		for _, value := range values {
			change.Set.Records = append(change.Set.Records, route53Record{value})
		}
	}
	body, _ := xml.Marshal(change) // It is plain data.
	_, err = z.send(ctx, http.MethodPost, "/", append([]byte(xml.Header), body...))
	return err
}
