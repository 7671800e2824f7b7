package engine

import (
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/internal/userns"
)

// idMappings gives a container all of our ids. Even as root it gets a user
// namespace, so that none of its capabilities counts on the host.
func idMappings(keepID bool) (uids, gids []specs.LinuxIDMapping, err error) {
	uids, gids, err = userns.Identity()
	if err != nil || !keepID || !userns.Rootless() {
		return uids, gids, err
	}
	return keepingID(uids, uint32(userns.UID())), keepingID(gids, uint32(userns.GID())), nil
}

// keepingID changes a rootless identity map so that the user, who is our id 0,
// has their own number in the container. The id that this displaces becomes the
// container's root, and all others keep the owners that the image gave them.
func keepingID(identity []specs.LinuxIDMapping, own uint32) []specs.LinuxIDMapping {
	if own == 0 {
		return identity
	}
	last := identity[len(identity)-1]
	spare := min(own, last.HostID+last.Size-1)
	mapped := []specs.LinuxIDMapping{{ContainerID: own, HostID: 0, Size: 1}}
	if spare != 0 {
		mapped = append(mapped, specs.LinuxIDMapping{ContainerID: 0, HostID: spare, Size: 1})
	}
	for _, r := range identity {
		first, end := max(r.HostID, 1), r.HostID+r.Size
		for _, part := range [][2]uint32{{first, min(end, spare)}, {max(first, spare+1), end}} {
			if part[0] < part[1] {
				mapped = append(mapped, specs.LinuxIDMapping{ContainerID: part[0], HostID: part[0], Size: part[1] - part[0]})
			}
		}
	}
	return mapped
}

func isMapped(ranges []specs.LinuxIDMapping, id uint32) bool {
	return slices.ContainsFunc(ranges, func(r specs.LinuxIDMapping) bool { return id >= r.ContainerID && id-r.ContainerID < r.Size })
}

// ownID returns our number for a container's id. Root's files are the user's
// even under keep-id, as the image's are.
func ownID(ranges []specs.LinuxIDMapping, id uint32) (uint32, bool) {
	for _, r := range ranges {
		if id != 0 && id >= r.ContainerID && id-r.ContainerID < r.Size {
			return r.HostID + id - r.ContainerID, true
		}
	}
	return 0, id == 0
}

// pingGroups spans all the groups. The kernel compares the ends as the host
// numbers them, and a rootless user's own group is below the subordinate ones.
func pingGroups(gids []specs.LinuxIDMapping) string {
	var lowest, highest specs.LinuxIDMapping
	for _, r := range gids {
		if r.HostID == 0 {
			lowest = r
		}
		if r.HostID >= highest.HostID {
			highest = r
		}
	}
	return fmt.Sprint(lowest.ContainerID, min(highest.ContainerID+highest.Size-1, 1<<31-1))
}
