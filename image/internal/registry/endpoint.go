package registry

import (
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"unicode"
)

const (
	mirrorsVariable  = "YOQ_REGISTRY_MIRRORS"
	insecureVariable = "YOQ_INSECURE_REGISTRIES"
)

// An Endpoint is a server to ask for a registry's content: itself, or a mirror.
type Endpoint struct {
	// Host is a name or address, with an optional port.
	Host string

	prefix    string // What a mirror puts before the names of repositories.
	plainHTTP bool   // A mirror that was given as http://.
	insecure  insecureList
}

// Origin returns the endpoint of the registry itself.
func Origin(host string) (Endpoint, error) {
	insecure, err := parseInsecure(os.Getenv(insecureVariable))
	return Endpoint{Host: host, insecure: insecure}, err
}

// Endpoints returns where to pull from, in order: the registry's mirrors, then
// the registry.
func Endpoints(host string) ([]Endpoint, error) {
	origin, err := Origin(host)
	if err != nil {
		return nil, err
	}
	var endpoints []Endpoint
	for _, entry := range splitList(os.Getenv(mirrorsVariable)) {
		of, address, found := strings.Cut(entry, "=")
		if !found {
			of, address = DockerHub, entry
		}
		if !strings.Contains(address, "://") {
			address = "https://" + address
		}
		u, err := url.Parse(address)
		if err != nil || u.Host == "" || u.User != nil || (u.Scheme != "https" && u.Scheme != "http") {
			return nil, fmt.Errorf("%s has a bad entry; "+
				"write https://mirror.example or ghcr.io=https://mirror.example, without a password", mirrorsVariable)
		}
		if CanonicalHost(of) == host {
			mirror := origin
			mirror.Host, mirror.prefix, mirror.plainHTTP = strings.ToLower(u.Host), strings.Trim(u.Path, "/"), u.Scheme == "http"
			endpoints = append(endpoints, mirror)
		}
	}
	return append(endpoints, origin), nil
}

// CanonicalHost reduces a registry's name or URL to the host that identifies
// it. All of Docker Hub's names, and none at all, give [DockerHub].
func CanonicalHost(s string) string {
	if _, rest, ok := strings.Cut(s, "://"); ok {
		s = rest
	}
	host, _, _ := strings.Cut(strings.ToLower(s), "/")
	if host == "" || host == "index.docker.io" || host == dockerHubAPI {
		return DockerHub
	}
	return host
}

// allowsHTTP reports whether a request to host, made on this endpoint's behalf,
// may go without TLS. A remote registry gets no plain way into local services.
func (e Endpoint) allowsHTTP(host string) bool {
	return e.plainHTTP || e.insecure.has(e.Host) || e.insecure.has(host) || (isLoopback(e.Host) && isLoopback(host))
}

// private reports whether the endpoint is known to be inside the user's network.
func (e Endpoint) private() bool {
	return e.allowsHTTP(e.Host) || hostAddr(e.Host).IsPrivate()
}

func hostname(host string) string { return (&url.URL{Host: host}).Hostname() }

// hostAddr returns the zero address if host is a name.
func hostAddr(host string) netip.Addr {
	addr, _ := netip.ParseAddr(hostname(host))
	return addr
}

func isLoopback(host string) bool {
	return hostname(host) == "localhost" || hostAddr(host).IsLoopback()
}

// insecureList holds the registries that need no trusted certificate, or no TLS.
type insecureList struct {
	hosts    []string
	networks []netip.Prefix
}

func parseInsecure(value string) (insecureList, error) {
	var l insecureList
	for _, entry := range splitList(value) {
		if network, err := netip.ParsePrefix(entry); err == nil {
			l.networks = append(l.networks, network)
			continue
		}
		host := strings.TrimSuffix(strings.TrimPrefix(strings.TrimPrefix(entry, "http://"), "https://"), "/")
		if u, err := url.Parse("//" + host); err != nil || host == "" || u.Host != host {
			return l, fmt.Errorf("%s: %q is neither host[:port] nor a network such as 10.0.0.0/8", insecureVariable, entry)
		}
		l.hosts = append(l.hosts, strings.ToLower(host))
	}
	return l, nil
}

func (l insecureList) has(host string) bool {
	addr := hostAddr(host)
	return slices.Contains(l.hosts, host) ||
		slices.ContainsFunc(l.networks, func(network netip.Prefix) bool { return network.Contains(addr) })
}

func splitList(value string) []string {
	return strings.FieldsFunc(value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}
