package s3

import (
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// Whatever the page size, the pages together have each key or common prefix once, in order.
func TestPagesAddUpToTheListing(t *testing.T) {
	c, random := newClient(t), rand.New(rand.NewPCG(1, 2))
	word := func(most int) (w string) {
		for range random.IntN(most + 1) {
			w += []string{"a", "b", "/", "-", "é", "+ "}[random.IntN(6)]
		}
		return w
	}
	keys := map[string]bool{}
	for len(keys) < 60 {
		if key := word(5); checkKey(key) == nil {
			keys[key] = true
			c.do("PUT", "/box/"+escapePath(key), "")
		}
	}
	for round := range 200 {
		prefix, delimiter, limit := word(1), word(2), 1+random.IntN(9)
		want := map[string]bool{}
		for key := range keys {
			rest, under := strings.CutPrefix(key, prefix)
			if head, _, grouped := strings.Cut(rest, delimiter); under && grouped && delimiter != "" {
				want[prefix+head+delimiter] = true
			} else if under {
				want[key] = true
			}
		}
		query := url.Values{"prefix": {prefix}, "delimiter": {delimiter}, "max-keys": {strconv.Itoa(limit)}, "list-type": {strconv.Itoa(1 + round%2)}}
		var got []string
		for more := true; more; {
			page := decoded[struct {
				Keys                              []string `xml:"Contents>Key"`
				Prefixes                          []string `xml:"CommonPrefixes>Prefix"`
				IsTruncated                       bool
				NextMarker, NextContinuationToken string
			}](t, c.do("GET", "/box?"+query.Encode(), ""))
			names := slices.Sorted(slices.Values(append(page.Keys, page.Prefixes...)))
			if more = page.IsTruncated; len(names) > limit || more && len(names) < limit || len(got) > len(keys) {
				t.Fatalf("%v gave the page %q", query, names)
			}
			got = append(got, names...)
			query.Set("marker", page.NextMarker)
			query.Set("continuation-token", page.NextContinuationToken)
		}
		if !slices.Equal(got, slices.Sorted(maps.Keys(want))) {
			t.Fatalf("%v gave %q, not %q", query, got, slices.Sorted(maps.Keys(want)))
		}
	}
}
