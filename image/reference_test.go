package image

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestParseReference(t *testing.T) {
	digest := "sha256:" + strings.Repeat("ab", 32)
	for _, c := range []struct{ in, full, familiar string }{
		{"redis", "docker.io/library/redis:latest", "redis:latest"},
		{"index.docker.io/library/redis:7", "docker.io/library/redis:7", "redis:7"},
		{"docker.io/me/a__b--c.d:V_1.0-rc", "docker.io/me/a__b--c.d:V_1.0-rc", "me/a__b--c.d:V_1.0-rc"},
		{"library/a/b", "docker.io/library/a/b:latest", "library/a/b:latest"},
		{"localhost:5000", "docker.io/library/localhost:5000", "localhost:5000"},
		{"localhost/app", "localhost/app:latest", "localhost/app:latest"},
		{"Example.COM:443/a/b", "example.com:443/a/b:latest", "example.com:443/a/b:latest"},
		{"[::1]:5000/app", "[::1]:5000/app:latest", "[::1]:5000/app:latest"},
		{"redis:7@" + digest, "docker.io/library/redis@" + digest, "redis@" + digest},
	} {
		if ref := mustParse(t, c.in); ref.String() != c.full || ref.Familiar() != c.familiar {
			t.Errorf("%s is %s, or %s; want %s, or %s", c.in, ref, ref.Familiar(), c.full, c.familiar)
		}
	}
	for in, want := range map[string]string{
		"":                        "no repository",
		"example.com/":            "no repository",
		"Redis":                   "lower case",
		"redis:":                  "a tag is",
		"redis:-1":                "a tag is",
		"redis:a b":               "a tag is",
		"redis@sha256:abc":        "64 lower-case hex",
		"https://example.com/app": "scheme",
		"example.com:99999/app":   "host name",
		"../app":                  "host name",
		"example.com/a/../b":      "joined by",
		"a\nb":                    "joined by",
		strings.Repeat("a", 300):  "longer than",
	} {
		_, err := ParseReference(in)
		wantError(t, err, want)
	}
}

func TestBothFormsParseBack(t *testing.T) {
	names := rapid.StringMatching(`(docker\.io/|localhost/|a\.b:1/)?((library|localhost|a\.b|x)/){0,2}[a-b][._]?[a-b](:[a-zA-Z]{1,2})?`)
	rapid.Check(t, func(t *rapid.T) {
		ref, err := ParseReference(names.Draw(t, "name"))
		must(t, err)
		for _, form := range []string{ref.String(), ref.Familiar()} {
			if again, err := ParseReference(form); err != nil || again != ref {
				t.Fatalf("%s parses as %s (%v); want %s", form, again, err, ref)
			}
		}
	})
}
