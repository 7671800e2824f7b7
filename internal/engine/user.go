package engine

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/moby/sys/user"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/inroot"
)

const maxAccountsFile = 16 << 20

// setUser gives p the ids, groups and home that the container's own files give
// its user. Only root keeps its capabilities.
func setUser(p *specs.Process, root *os.File, config container.Config) error {
	read := func(path string) ([]byte, error) {
		data, err := inroot.ReadFile(root, path, maxAccountsFile)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
			err = nil
		}
		return data, err
	}
	passwd, passwdErr := read("/etc/passwd")
	group, groupErr := read("/etc/group")
	if err := errors.Join(passwdErr, groupErr); err != nil {
		return err
	}
	found, err := user.GetExecUser(config.User, &user.ExecUser{Home: "/"}, bytes.NewReader(passwd), bytes.NewReader(group))
	if err != nil {
		return fmt.Errorf("%w; name an account that the image has, or give a number", err)
	}

	added, err := user.GetAdditionalGroups(config.Groups, bytes.NewReader(group))
	if err != nil {
		return fmt.Errorf("%w; name a group that the image has, or give a number", err)
	}

	p.User = specs.User{UID: uint32(found.Uid), GID: uint32(found.Gid), AdditionalGids: []uint32{uint32(found.Gid)}}
	for _, gid := range append(found.Sgids, added...) {
		if !slices.Contains(p.User.AdditionalGids, uint32(gid)) {
			p.User.AdditionalGids = append(p.User.AdditionalGids, uint32(gid))
		}
	}
	p.Env = container.MergeEnv([]string{"HOME=" + found.Home}, p.Env)
	p.Capabilities = &specs.LinuxCapabilities{Bounding: p.Capabilities.Bounding}
	if found.Uid == 0 {
		p.Capabilities.Effective, p.Capabilities.Permitted = p.Capabilities.Bounding, p.Capabilities.Bounding
	}
	return nil
}
