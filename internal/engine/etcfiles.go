package engine

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"yoq/internal/container"
	"yoq/internal/textfile"
)

// networkFiles are bound into /etc.
var networkFiles = []string{"hostname", "hosts", "resolv.conf"}

// networkFile is beside the writable layer: the container can write to it, and
// must not be able to fill the host's /run.
func (l *launch) networkFile(name string) string { return filepath.Join(filepath.Dir(l.upper), name) }

func readHostFile(path string) (string, error) {
	text, err := textfile.Read(path, 64<<20) // A blocklist makes /etc/hosts large.
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return text, err
}

func (l *launch) writeNetworkFiles() error {
	hosts, hostsErr := l.hosts()
	resolver, resolverErr := readHostFile("/etc/resolv.conf")
	if err := errors.Join(hostsErr, resolverErr); err != nil {
		return err
	}
	servers := l.config.DNS
	if len(servers) == 0 && l.config.Network == container.Bridge {
		servers = []netip.Addr{l.endpoint.Gateway()}
	}
	for i, content := range []string{l.config.Hostname + "\n", hosts, resolverConfig(resolver, servers, l.config.DNSSearch)} {
		if err := os.WriteFile(l.networkFile(networkFiles[i]), []byte(content), 0o644); err != nil {
			return err
		}
	}
	return nil
}

func (l *launch) hosts() (string, error) {
	text := "127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n"
	own := netip.AddrFrom4([4]byte{127, 0, 1, 1})
	switch l.config.Network {
	case container.Bridge:
		own = l.endpoint.Addr
	case container.HostNetwork:
		hostText, err := readHostFile("/etc/hosts")
		if err != nil {
			return "", err
		}
		if hostText != "" {
			text = strings.TrimSuffix(hostText, "\n") + "\n"
		}
	}
	var extra strings.Builder
	for _, h := range l.config.ExtraHosts {
		if h.Gateway {
			h.Addr = l.endpoint.Gateway()
		}
		fmt.Fprintf(&extra, "%s\t%s\n", h.Addr, h.Name)
	}
	return fmt.Sprintf("%s%s%s\t%s\n", text, &extra, own, strings.Join(append([]string{l.config.Hostname}, l.config.OwnNames...), " ")), nil
}

// resolverConfig is the host's resolv.conf, with any servers and search list
// given in place of its own. With other servers ndots becomes 0, so that a
// container's bare name is tried before any suffix.
func resolverConfig(host string, servers []netip.Addr, search []string) string {
	var text strings.Builder
	for _, server := range servers {
		fmt.Fprintln(&text, "nameserver", server)
	}
	kept := map[string]bool{"nameserver": len(servers) == 0, "search": len(search) == 0, "domain": len(search) == 0, "options": true}
	for line := range strings.Lines(host) {
		if words := strings.Fields(line); len(words) > 1 && kept[words[0]] {
			fmt.Fprintln(&text, strings.Join(words, " "))
		}
	}
	if len(search) > 0 {
		fmt.Fprintln(&text, "search", strings.Join(search, " "))
	}
	if len(servers) > 0 {
		text.WriteString("options ndots:0\n")
	}
	return text.String()
}
