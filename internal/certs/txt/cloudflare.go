package txt

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// Cloudflare is a zone behind version 4 of that API.
type Cloudflare struct{ endpoint, token, zone string }

// NewCloudflare takes a token that may edit the zone's DNS.
func NewCloudflare(token, zoneID string) Cloudflare {
	return Cloudflare{"https://api.cloudflare.com", token, zoneID}
}

type cloudflareRecord struct {
	ID      string `json:"id,omitempty"`
	Type    string `json:"type"`
	Name    string `json:"name"`
	Content string `json:"content"`
	TTL     int    `json:"ttl"`
}

func (c Cloudflare) send(ctx context.Context, method, suffix string, body []byte) ([]byte, error) {
	return send(ctx, "cloudflare", method, c.endpoint+"/client/v4/zones/"+url.PathEscape(c.zone)+"/dns_records"+suffix, body, bearer(c.token))
}

// find returns the ids of the records that equal r.
func (c Cloudflare) find(ctx context.Context, r Record) (ids []string, err error) {
	reply, err := c.send(ctx, http.MethodGet, "?"+url.Values{"type": {"TXT"}, "name": {r.Name}}.Encode(), nil)
	if err != nil {
		return nil, err
	}
	var list struct {
		Result []cloudflareRecord `json:"result"`
	}
	if err := json.Unmarshal(reply, &list); err != nil {
		return nil, fmt.Errorf("read cloudflare's answer: %w", err)
	}
	for _, found := range list.Result {
		if strings.EqualFold(found.Name, r.Name) && strings.Trim(found.Content, `"`) == r.Value {
			ids = append(ids, found.ID)
		}
	}
	return ids, nil
}

// Add implements [Provider].
func (c Cloudflare) Add(ctx context.Context, r Record) error {
	if ids, err := c.find(ctx, r); err != nil || len(ids) > 0 {
		return err
	}
	body, _ := json.Marshal(cloudflareRecord{Type: "TXT", Name: r.Name, Content: r.quoted(), TTL: ttl}) // It is plain data.
	_, err := c.send(ctx, http.MethodPost, "", body)
	return err
}

// Remove implements [Provider].
func (c Cloudflare) Remove(ctx context.Context, r Record) error {
	ids, err := c.find(ctx, r)
	if err != nil {
		return err
	}
	for _, id := range ids {
		if _, err := c.send(ctx, http.MethodDelete, "/"+url.PathEscape(id), nil); err != nil {
			return err
		}
	}
	return nil
}
