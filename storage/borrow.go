package storage

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// borrow finds an export in a mount that the host has of it, or of a directory above it.
func borrow(ctx context.Context, s Spec, server string) (string, error) {
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("nfs", "nfs4"))
	if err != nil {
		return "", err
	}
	addrs := sync.OnceValue(func() []string {
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		addrs, _ := net.DefaultResolver.LookupHost(ctx, server) // Then only the name can match.
		return addrs
	})
	for _, m := range slices.Backward(mounts) {
		// Also for a bind mount, the source is the path on the server.
		host, export, _ := strings.Cut(m.Source, ":/")
		rest, err := filepath.Rel("/"+export, s.Path)
		if err != nil || !filepath.IsLocal(rest) {
			continue
		}
		if !strings.EqualFold(strings.Trim(host, "[]"), s.Server) && !slices.Contains(addrs(), parseNFSOptions(m.VFSOptions).addr) {
			continue
		}
		dir := filepath.Join(m.Mountpoint, rest)
		if err := checkType(ctx, dir, unix.NFS_SUPER_MAGIC); err != nil {
			return "", fmt.Errorf("%s, where this host has %s: %w; check the path, and that the server is up", dir, s.Location(), err)
		}
		return dir, nil
	}
	return "", fmt.Errorf("%w, and this host has no mount of %s; have root mount it anywhere, as with `mount -t nfs %[2]s /mnt`",
		errUnprivileged, s.Location())
}
