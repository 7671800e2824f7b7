package doctor

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

func (m machine) userNamespaces() finding {
	return m.judgeUserNamespaces(tryUserNamespace())
}

// tryUserNamespace makes a user namespace and uses its privileges, for some
// hosts allow only the first. The child then fails to run a file that cannot
// exist, which tells that it got that far.
func tryUserNamespace() error {
	_, err := syscall.ForkExec(os.DevNull+"/probe", nil, &syscall.ProcAttr{Sys: &syscall.SysProcAttr{
		Cloneflags:   syscall.CLONE_NEWUSER,
		Unshareflags: syscall.CLONE_NEWNS,
		UidMappings:  []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings:  []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}})
	if errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	return err
}

func (m machine) judgeUserNamespaces(err error) finding {
	if err == nil {
		return pass("can be created and used")
	}
	is := func(sysctl, value string) bool {
		current, _ := m.read("proc/sys/" + sysctl)
		return current == value
	}
	problem := "cannot use a user namespace: " + err.Error()
	switch {
	case errors.Is(err, syscall.EAGAIN), errors.Is(err, syscall.ENOMEM):
		return unchecked(fmt.Errorf("fork: %w", err), "free some memory or raise the limit on processes")
	case errors.Is(err, syscall.ENOSPC):
		return fail(problem, "raise the sysctl user.max_user_namespaces")
	case errors.Is(err, syscall.EINVAL):
		return fail(problem, "use a kernel built with CONFIG_USER_NS")
	case m.Rootless && is("kernel/unprivileged_userns_clone", "0"):
		return fail(problem, "set the sysctl kernel.unprivileged_userns_clone to 1")
	case m.Rootless && is("kernel/apparmor_restrict_unprivileged_userns", "1"):
		return fail(problem, "load its AppArmor profile, with `sudo make install`, the .deb, or `sudo PREFIX/lib/yoq/apparmor-setup`, "+
			"and run the installed yoq")
	}
	return fail(problem, "run yoq outside any chroot or seccomp sandbox")
}

func (m machine) subIDs() finding {
	const enough = 65535 // With the user's own id, images' ids 0 to 65535.
	ids := m.SubIDs
	remedy := fmt.Sprintf("install uidmap, and give user %d a range of 65536 ids that nobody else has in /etc/subuid and /etc/subgid", m.UID)
	switch fewest := min(ids.UIDs, ids.GIDs); {
	case !m.Rootless:
		return pass("root needs none")
	case ids.Err != nil:
		return warn(ids.Err.Error(), remedy)
	case fewest == 0:
		return warn("none, so containers have a single user and images that switch users fail", remedy)
	case fewest < enough:
		return warn(fmt.Sprintf("only %d user and %d group ids, too few for images that use nobody", ids.UIDs, ids.GIDs), remedy)
	}
	return pass("%d user and %d group ids", ids.UIDs, ids.GIDs)
}
