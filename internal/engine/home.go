package engine

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"yoq/internal/rundir"
	"yoq/internal/userns"
	"yoq/runtime"
)

// Home names the user's state directory.
func Home() (string, error) {
	if home := os.Getenv("YOQ_HOME"); home != "" {
		return filepath.Abs(home)
	}
	home, err := os.UserHomeDir()
	// sudo may leave root with a user's HOME. State made there would lock them out.
	var st unix.Stat_t
	borrowed := !userns.Rootless() && unix.Stat(home, &st) == nil && st.Uid != 0
	if data := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(data) && !borrowed {
		return filepath.Join(data, "yoq"), nil
	}
	if borrowed || err != nil && !userns.Rootless() { // systemd's services have no HOME.
		root, err := user.LookupUid(0)
		return filepath.Join(root.Home, ".local/share/yoq"), err
	}
	if err != nil {
		return "", fmt.Errorf("%w; set it, or set YOQ_HOME to a directory for yoq's state", err)
	}
	return filepath.Join(home, ".local/share/yoq"), nil
}

// pairDirectories refuses to go on if our containers run under another runtime
// directory, as between cron and a login. We would take them for dead.
func (e *Engine) pairDirectories() error {
	link := filepath.Join(e.home, "runtime")
	last, _ := os.Readlink(link)
	if last == string(e.run) {
		return nil
	}
	if other := rundir.Dir(last); last != "" {
		ids, _ := other.Containers()
		for _, id := range ids {
			home, _ := os.Readlink(filepath.Join(other.Container(id), homeLink))
			if run, err := runtime.Load(other.Container(id)); home == e.home && err == nil && run.Alive() {
				return fmt.Errorf("container %s was started with the runtime directory %s, and this command has %s; "+
					"give both the same XDG_RUNTIME_DIR", id, last, e.run)
			}
		}
	}
	// Best effort: a full disk must not keep anything from being removed.
	draft := link + "." + RandomHex(4)
	if os.Symlink(string(e.run), draft) == nil {
		_ = os.Rename(draft, link)
	}
	return nil
}
