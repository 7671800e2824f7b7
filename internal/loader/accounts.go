package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/moby/sys/user"
)

// accounts is the directory, "/" outside tests, whose files say who is a user.
type accounts string

// check returns nil for the uid of an ordinary user's account.
//
// A quota for each uid is worth nothing to someone who has many. Ranges may
// come from elsewhere than /etc/subuid, so a uid must also be known as a user's.
func (root accounts) check(uid uint32) error {
	if uid == 0 {
		// Root has no need to ask, so this is likely root in one of root's containers.
		return errors.New("it does not serve root, who loads the programs directly")
	}
	ranges, err := user.ParseSubIDFile(root.path("etc/subuid"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, r := range ranges {
		if r.SubID <= int64(uid) && int64(uid)-r.SubID < r.Count {
			return fmt.Errorf("uid %d is a subordinate id in /etc/subuid; ask as yourself, from outside any container", uid)
		}
	}

	// Users from a directory service are not in /etc/passwd, but root has made
	// them a runtime directory if they are logged in.
	number := strconv.FormatUint(uint64(uid), 10)
	if _, err := os.Lstat(root.path("run/user/" + number)); err == nil {
		return nil
	}
	if slices.ContainsFunc(ranges, func(r user.SubID) bool { return r.Name == number }) {
		return nil
	}
	found, err := user.ParsePasswdFileFilter(root.path("etc/passwd"), func(u user.User) bool { return u.Uid == int(uid) })
	if err == nil && len(found) == 0 {
		err = fmt.Errorf("uid %d is not in /etc/passwd and has no login session; log in, or have root list it by number in /etc/subuid", uid)
	}
	return err
}

func (root accounts) path(name string) string { return filepath.Join(string(root), name) }
