package router

import "strings"

// A hostPattern is a name in lower case, "*.SUFFIX" or "*", and perhaps a port.
type hostPattern struct{ name, port string }

func parseHost(host string) (p hostPattern) {
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') {
		host, p.port = host[:i], host[i+1:]
	}
	p.name = strings.ToLower(strings.TrimSuffix(host, "."))
	return p
}

func (p hostPattern) wild() bool { return p.breadth() > 0 }

func (p hostPattern) breadth() int {
	switch {
	case p.name == "*":
		return 2
	case strings.HasPrefix(p.name, "*."):
		return 1
	}
	return 0
}

// matches lets a star before a dot stand for one label, as in a certificate.
func (p hostPattern) matches(name string) bool {
	switch p.breadth() {
	case 2:
		return true
	case 1:
		dot := strings.IndexByte(name, '.')
		return dot > 0 && name[dot:] == p.name[1:]
	}
	return name == p.name
}
