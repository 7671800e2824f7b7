package app

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/user"

	"yoq/internal/atomicfile"
	"yoq/internal/userns"
)

const unitName = "yoq-boot.service"

// The containers leave the unit's cgroup for scopes of their own. KillMode
// spares them where they cannot.
const unitText = `[Unit]
Description=Start yoq's apps and containers
%s
[Service]
Type=oneshot
RemainAfterExit=yes
KillMode=process
Delegate=yes
Environment=%s
ExecStart=%s boot

[Install]
WantedBy=%s
`

// BootUnit is the systemd unit that runs `yoq boot`: the system's for root, and otherwise the user's.
type BootUnit struct{ Path, target string }

// FindBootUnit says where the caller's unit belongs.
func FindBootUnit() (BootUnit, error) {
	if !userns.Rootless() {
		return BootUnit{"/etc/systemd/system/" + unitName, "multi-user.target"}, nil
	}
	config, err := os.UserConfigDir()
	return BootUnit{filepath.Join(config, "systemd/user", unitName), "default.target"}, err
}

func (u BootUnit) link() string {
	return filepath.Join(filepath.Dir(u.Path), u.target+".wants", unitName)
}

// Install writes and enables the unit, for this program and a state directory.
func (u BootUnit) Install(home string) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	if strings.ContainsAny(program, "\"'\\\n") {
		return fmt.Errorf("systemd cannot run a program at %q; install yoq at a path with no quote or backslash", program)
	}
	var after string
	if !userns.Rootless() { // A user's manager does not know these.
		after = "Wants=network-online.target\nAfter=network-online.target remote-fs.target\n"
	}
	if err := os.MkdirAll(filepath.Dir(u.link()), 0o755); err != nil {
		return err
	}
	err = atomicfile.Replace(u.Path, func(w io.Writer) error {
		_, err := fmt.Fprintf(w, unitText, after, unitWord("YOQ_HOME="+home), unitWord(program), u.target)
		return err
	})
	if err == nil {
		err = os.Symlink(u.Path, u.link())
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// unitWord quotes as systemd.syntax(7) says, whose escapes are Go's, and doubles what starts a specifier.
func unitWord(s string) string { return strings.ReplaceAll(strconv.Quote(s), "%", "%%") }

// Uninstall removes the unit, if it is there.
func (u BootUnit) Uninstall() error { return errors.Join(os.RemoveAll(u.link()), os.RemoveAll(u.Path)) }

// Obstacles lists why the unit would not run at boot.
func (u BootUnit) Obstacles() (reasons []string) {
	if _, err := os.Stat("/run/systemd/system"); err != nil {
		reasons = append(reasons, "systemd does not run here; have your init system run `yoq boot`")
	}
	name := fmt.Sprint(userns.UID())
	if account, err := user.LookupUid(userns.UID()); err == nil {
		name = account.Name
	} else if login := os.Getenv("USER"); login != "" {
		name = login
	}
	if _, err := os.Stat("/var/lib/systemd/linger/" + name); err != nil && userns.Rootless() {
		reasons = append(reasons, fmt.Sprintf("lingering is off, so your apps would run only while you are logged in; run `loginctl enable-linger %s`", name))
	}
	return reasons
}
