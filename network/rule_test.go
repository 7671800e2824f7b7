package network

import (
	"strings"
	"testing"
)

func TestParseTarget(t *testing.T) {
	for text, want := range map[string]string{
		"DB": "db", "Example.COM.": "example.com", "*.example.com": "*.example.com", "123456789012": "123456789012",
		"192.0.2.1": "192.0.2.1", "192.0.2.1/32": "192.0.2.1", "0.0.0.0/0": "0.0.0.0/0",
	} {
		if got, err := ParseTarget(text); got != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"10.1.2.3/8": "write 10.0.0.0/8", "::1": "IPv6", "2001:db8::/32": "IPv6", "::ffff:192.0.2.1": "IPv6", "fe80::1%eth0": "IPv6",
		"": "bad target", "*": "bad target", "a.*.com": "bad target", "10.0.0": "bad target", "300.1.1.1": "bad target",
		"10.0.0.0/33": "bad target", "example.com:443": "bad target", "https://example.com": "bad target", strings.Repeat("a", 1<<20): "bad target",
	} {
		_, err := ParseTarget(text)
		wantError(t, err, want)
	}
}

func FuzzParseTarget(f *testing.F) {
	for _, seed := range []string{"db", "*.Example.com.", "10.0.0.0/8", "10.0.0.1.", "::1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if target, err := ParseTarget(text); err == nil {
			must(t, Rule{Allow, target}.validate())
		}
	})
}
