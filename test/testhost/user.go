package testhost

import (
	"fmt"
	"os"
	"path/filepath"
)

// The ordinary user, whose group has the same name and number.
const (
	UserName   = "tester"
	UserID     = 4200
	FirstSubID = 500000
	SubIDs     = 65536
)

// UID returns the id of the user who runs yoq.
func (h *Host) UID() int {
	if h.Rootless {
		return UserID
	}
	return 0
}

// addUser does what adduser and a login would.
func (h *Host) addUser() {
	h.writeEtc("passwd", fmt.Sprintf("root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n%s:x:%d:%[2]d::%s:/bin/sh\n", UserName, UserID, h.Home))
	h.writeEtc("group", fmt.Sprintf("root:x:0:\nnogroup:x:65534:\n%s:x:%d:\n", UserName, UserID))
	var ranges string
	if !h.NoSubIDs {
		ranges = fmt.Sprintf("%s:%d:%d\n", UserName, FirstSubID, SubIDs)
	}
	h.writeEtc("subuid", ranges)
	h.writeEtc("subgid", ranges)

	runtime := fmt.Sprint("/run/user/", UserID)
	h.Mkdir(runtime)
	must(h.t, os.Chmod(runtime, 0o700))
	h.Runtime = filepath.Join(runtime, "yoq")
	h.Setenv("XDG_RUNTIME_DIR", runtime)
	h.Setenv("USER", UserName)

	if h.Delegated {
		must(h.t, h.cgroups.delegate(UserID))
	}
}
