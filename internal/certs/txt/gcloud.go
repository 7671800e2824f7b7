package txt

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
)

// GoogleCloud is a managed zone behind version 1 of the Cloud DNS API.
type GoogleCloud struct{ endpoint, token, project, zone string }

// NewGoogleCloud takes an OAuth 2 access token.
func NewGoogleCloud(token, project, managedZone string) GoogleCloud {
	return GoogleCloud{"https://dns.googleapis.com", token, project, managedZone}
}

type googleSet struct {
	Name   string   `json:"name"`
	Type   string   `json:"type"`
	TTL    int      `json:"ttl"`
	Values []string `json:"rrdatas"`
}

// A googleChange is atomic, and fails unless its deletions match what there is.
type googleChange struct {
	Additions []googleSet `json:"additions,omitempty"`
	Deletions []googleSet `json:"deletions,omitempty"`
}

func (g GoogleCloud) send(ctx context.Context, method, suffix string, body []byte) ([]byte, error) {
	zone := g.endpoint + "/dns/v1/projects/" + url.PathEscape(g.project) + "/managedZones/" + url.PathEscape(g.zone)
	return send(ctx, "gcloud", method, zone+suffix, body, bearer(g.token))
}

// Add implements [Provider].
func (g GoogleCloud) Add(ctx context.Context, r Record) error { return g.edit(ctx, r, true) }

// Remove implements [Provider].
func (g GoogleCloud) Remove(ctx context.Context, r Record) error { return g.edit(ctx, r, false) }

func (g GoogleCloud) edit(ctx context.Context, r Record, present bool) error {
	set := googleSet{Name: r.Name + ".", Type: "TXT", TTL: ttl}
	reply, err := g.send(ctx, http.MethodGet, "/rrsets?"+url.Values{"name": {set.Name}, "type": {set.Type}}.Encode(), nil)
	if err != nil {
		return err
	}
	var list struct {
		Sets []googleSet `json:"rrsets"`
	}
	if err := json.Unmarshal(reply, &list); err != nil {
		return fmt.Errorf("read gcloud's answer: %w", err)
	}
	if len(list.Sets) > 0 {
		set = list.Sets[0]
	}
	var changed bool
	if set.Values, changed = edited(set.Values, r, present); !changed {
		return nil
	}
	change := googleChange{Deletions: list.Sets}
	if len(set.Values) > 0 {
		change.Additions = []googleSet{set}
	}
	body, _ := json.Marshal(change) // It is plain data.
	_, err = g.send(ctx, http.MethodPost, "/changes", body)
	return err
}
