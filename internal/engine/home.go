package engine

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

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

// runtimeLink names the runtime directory that a state directory was last used with.
func runtimeLink(home string) string { return filepath.Join(home, "runtime") }

// liveRuns returns, by id, the containers of a state directory that are alive under run.
func liveRuns(home string, run rundir.Dir) map[string]*runtime.Container {
	if run == "" {
		return nil
	}
	live := map[string]*runtime.Container{}
	ids, _ := run.Containers() // A reboot has taken the directory.
	for _, id := range ids {
		owner, _ := os.Readlink(filepath.Join(run.Container(id), homeLink))
		if c, err := runtime.Load(run.Container(id)); owner == home && err == nil && c.Alive() {
			live[id] = c
		}
	}
	return live
}

// pairDirectories refuses to go on if our containers run under another runtime
// directory, as between cron and a login. We would take them for dead.
func (e *Engine) pairDirectories() error {
	link := runtimeLink(e.home)
	last, _ := os.Readlink(link)
	if last == string(e.run) {
		return nil
	}
	for id := range liveRuns(e.home, rundir.Dir(last)) {
		return fmt.Errorf("container %s was started with the runtime directory %s, and this command has %s; "+
			"give both the same XDG_RUNTIME_DIR", id, last, e.run)
	}
	// Best effort: a full disk must not keep anything from being removed.
	draft := link + "." + RandomHex(4)
	if os.Symlink(string(e.run), draft) == nil {
		_ = os.Rename(draft, link)
	}
	return nil
}

// CheckNoneRuns is for a state directory whose database cannot say what does.
func CheckNoneRuns(home string) error {
	last, _ := os.Readlink(runtimeLink(home))
	var pids []string
	for _, c := range liveRuns(home, rundir.Dir(last)) {
		pids = append(pids, fmt.Sprint(c.PID()))
	}
	if len(pids) == 0 {
		return nil
	}
	slices.Sort(pids)
	return fmt.Errorf("containers are running; first end them with `kill %s`, or `kill -KILL`", strings.Join(pids, " "))
}
