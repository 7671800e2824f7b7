package network

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
)

var portSpecs = map[string]string{
	"80":                   "[80/tcp]",
	"53/UDP":               "[53/udp]",
	"80-81":                "[80/tcp 81/tcp]",
	"0:80":                 "[80/tcp]",
	"8080:80":              "[0.0.0.0:8080->80/tcp]",
	":8080:80":             "[0.0.0.0:8080->80/tcp]",
	"127.0.0.1:53:53/udp":  "[127.0.0.1:53->53/udp]",
	"127.0.0.1::80":        "[80/tcp]",
	"[::1]:8080:80":        "[[::1]:8080->80/tcp]",
	"::1:8080:80":          "[[::1]:8080->80/tcp]",
	"65534-65535:1-2":      "[0.0.0.0:65534->1/tcp 0.0.0.0:65535->2/tcp]",
	"8000-8009:80":         "[0.0.0.0:8000-8009->80/tcp]",
	"[::ffff:1.2.3.4]:1:2": "[1.2.3.4:1->2/tcp]",
}

func TestParsePorts(t *testing.T) {
	for spec, want := range portSpecs {
		if got, err := ParsePorts(spec); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%s: got %v, %v; want %s", spec, got, err, want)
		}
	}
}

func TestParsePortsExplains(t *testing.T) {
	for spec, want := range map[string]string{
		"":                  "not a port",
		"http":              `"http" is not a port`,
		"8080:":             "not a port",
		"65536:80":          `"65536" is not a port`,
		"+80":               "not a port",
		"81-80":             "rising range",
		"0-5:80":            "not a port",
		"8080:0":            "container port must be",
		"80/sctp":           "neither tcp nor udp",
		"1-3:1-2":           "3 ports and the container's has 2",
		"8080:80-81":        "container's has 2",
		"localhost:8080:80": `"localhost" is not an IP address`,
		"127.0.0.1:80":      "not a port",
		"[fe80::1%a]:1:1":   "not an IP address",
	} {
		_, err := ParsePorts(spec)
		wantError(t, err, fmt.Sprintf("invalid port %q", spec), want)
	}
}

func TestPortJSON(t *testing.T) {
	got, err := json.Marshal(Port{HostIP: localhost, Host: 8080, Container: 80, Protocol: TCP})
	if want := `{"host_ip":"127.0.0.1","host_port":8080,"container_port":80,"protocol":"tcp"}`; err != nil || string(got) != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

// FuzzParsePorts checks that whatever is accepted is valid, and survives both
// being printed and being stored.
func FuzzParsePorts(f *testing.F) {
	for spec := range portSpecs {
		f.Add(spec)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		ports, err := ParsePorts(spec)
		if err != nil {
			wantError(t, err, "invalid port")
			return
		}
		for _, port := range []Port{ports[0], ports[len(ports)-1]} {
			must(t, port.validate())

			again, err := ParsePorts(strings.Replace(port.String(), "->", ":", 1))
			if err != nil || len(again) != 1 || again[0].String() != port.String() {
				t.Errorf("%s parses to %v, %v", port, again, err)
			}

			data, err := json.Marshal([]Port{port})
			must(t, err)
			var stored []Port
			if err := json.Unmarshal(data, &stored); err != nil || !slices.Equal(stored, []Port{port}) {
				t.Errorf("%s is read back as %v, %v", data, stored, err)
			}
		}
	})
}
