package network

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
)

// setSysctl sets a value under /proc/sys in the calling thread's network
// namespace. If the value is right already, /proc/sys may be read-only.
func setSysctl(key, value string) error {
	path := "/proc/sys/" + key
	err := os.WriteFile(path, []byte(value), 0)
	if err == nil {
		return nil
	}
	if current, _ := os.ReadFile(path); strings.TrimSpace(string(current)) == value {
		return nil
	}
	return fmt.Errorf("set sysctl %s to %s: %w", strings.ReplaceAll(key, "/", "."), value, err)
}

// disableIPv6 must precede bringing the link up. The bridge carries only
// IPv4, and each link's address probes and multicast reports would otherwise
// be flooded to every other.
func disableIPv6(link string) error {
	err := setSysctl("net/ipv6/conf/"+link+"/disable_ipv6", "1")
	if errors.Is(err, fs.ErrNotExist) {
		return nil // The kernel has no IPv6.
	}
	return err
}
