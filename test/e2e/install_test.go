package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

func mountForTest(t *testing.T, target, kind, options string) {
	check(t, unix.Mount(kind, target, kind, 0, options))
	t.Cleanup(func() { check(t, unix.Unmount(target, unix.MNT_DETACH)) })
}

// An installation is a host with the packages in dist, copies of /usr and /var, and no checkout.
type installation struct {
	*testhost.Host
	t *testing.T
	// loaderUnit is what `yoq setup` writes, but for the program.
	loaderUnit string
}

const useYoq = "yoq pull -q " + testhost.Busybox + "; yoq build -q -t app .; yoq run --rm app cat /note; yoq rmi app >/dev/null"

func TestInstalled(t *testing.T) {
	testhost.Run(t, testhost.Config{Rootless: true}, func(t *testing.T, h *testhost.Host) {
		unit, err := os.ReadFile("../../internal/loader/yoq-loader.service")
		check(t, err)
		s := installation{h, t, string(unit)}
		const pack = `GOCACHE=$0/cache ../../packaging/gather ../../bin/yoq "$0/tree"; ../../packaging/package "$0/tree" "$0/dist"`
		h.Output(exec.Command("sh", "-ec", pack, h.Work))
		for _, dir := range []string{"/usr", "/var"} {
			scratch := t.TempDir()
			s.asRoot("cd " + scratch + "; mkdir -m 755 upper work")
			mountForTest(t, dir, "overlay", fmt.Sprintf("lowerdir=%s,upperdir=%s/upper,workdir=%[2]s/work,volatile", dir, scratch))
		}
		mountForTest(t, h.Checkout, "tmpfs", "")
		s.asRoot("rm -r tree")
		h.Setenv("YOQ_HOME", "")
		defer h.Setenv("PATH", h.Getenv("PATH"))
		h.Setenv("PATH", "/usr/sbin:/usr/bin")
		check(t, os.WriteFile(filepath.Join(h.Work, "Dockerfile"), []byte("FROM "+testhost.Busybox+"\nRUN echo built >/note\n"), 0o644))

		s.tarballAsUser()
		// As on Ubuntu, but with AppArmor off.
		s.asRoot("mkdir -p /etc/apparmor.d/abi; touch /etc/apparmor.d/abi/4.0; ln -sf false /usr/bin/aa-enabled")
		s.tarballAsRoot()
		s.debianPackage()
	})
}

func (s installation) asUser(script string) string {
	s.t.Helper()
	return s.Output(s.Command("bash", "-ec", script))
}

func (s installation) asRoot(script string) string {
	s.t.Helper()
	cmd := s.Command("bash", "-ec", script)
	cmd.SysProcAttr.Credential = nil
	return s.Output(cmd)
}

func (s installation) tarballAsUser() {
	s.asUser(`cd; tar -xf "$OLDPWD"/dist/*.tar.gz; yoq-*/install '~/.local'`)
	wantMatch(s.t, s.asUser("PATH=~/.local/bin:$PATH; "+useYoq), `built$`)
	wantMatch(s.t, s.asUser("cat ~/.local/share/systemd/user/yoq-serve.service"),
		`(?s)ExecStart=/\S+/\.local/bin/yoq serve.*WantedBy=default.target`)
	s.asUser("~/.local/bin/yoq boot --install")
	s.wantSameBootUnit(s.Home+"/.local/share/systemd/user", s.Home+"/.config/systemd/user")
	s.StopKeeper()
	if left := s.asUser("cd; yoq-*/install --undo ~/.local; find .local -path .local/share/yoq -prune -o ! -type d -print"); left != "" {
		s.t.Errorf("left over: %s", left)
	}
}

func (s installation) tarballAsRoot() {
	s.asRoot("~/yoq-*/install /usr/local")
	s.setUpLoader("/usr/local/bin/yoq")
	s.asRoot("~/yoq-*/install --undo /usr/local; test ! -e /etc/apparmor.d/yoq -a ! -e /usr/local/bin/yoq")
	s.wantLoader(false)
}

func (s installation) debianPackage() {
	s.asRoot(": >/var/lib/dpkg/statoverride") // It names groups that this host lacks.
	s.asRoot("dpkg --no-triggers -i dist/*.deb")
	wantMatch(s.t, s.asUser("yoq images; "+useYoq), `(?s)busybox.*built$`)
	wantMatch(s.t, s.asUser("zcat /usr/share/man/man1/yoq-run.1.gz"), `(?s)\.TH YOQ-RUN 1.*\.TP\n.*\\-\\-memory size.*\.BR yoq \(1\)`)
	wantMatch(s.t, s.asUser("cat /usr/share/bash-completion/completions/yoq /usr/share/doc/yoq/THIRD-PARTY"),
		`(?s)__start_yoq.*==== github.com/cilium/ebpf: LICENSE`)
	s.StopKeeper()
	s.asRoot("YOQ_HOME=/run/state yoq boot --install")
	s.wantSameBootUnit("/usr/lib/systemd/system", "/etc/systemd/system")

	// Neither an upgrade nor the removal of another installation takes what is the package's.
	s.setUpLoader("/usr/bin/yoq")
	s.asRoot("/var/lib/dpkg/info/yoq.prerm upgrade 2")
	s.asRoot("~/yoq-*/install /usr/local; /usr/lib/yoq/apparmor-setup; ~/yoq-*/install --undo /usr/local")
	wantMatch(s.t, s.asUser("cat /etc/apparmor.d/yoq"), `profile yoq "/usr/bin/yoq"`)
	s.wantLoader(true)
	// Nor does the package take another's loader.
	s.setUpLoader("/opt/yoq/bin/yoq")
	s.asRoot("/var/lib/dpkg/info/yoq.prerm remove; /usr/lib/yoq/apparmor-setup")
	s.wantLoader(true)

	s.setUpLoader("/usr/bin/yoq")
	s.asRoot("dpkg --no-triggers --purge yoq; test ! -e /etc/apparmor.d/yoq -a ! -e /usr/bin/yoq -a ! -e /usr/lib/yoq")
	s.wantLoader(false)
}

// setUpLoader leaves the units that `yoq setup` would, which itself needs a running systemd.
func (s installation) setUpLoader(program string) {
	s.asRoot(`mkdir -p /etc/systemd/system/sockets.target.wants; cd /etc/systemd/system
		touch yoq-loader.socket; ln -sf "$PWD/yoq-loader.socket" sockets.target.wants`)
	check(s.t, os.WriteFile("/etc/systemd/system/yoq-loader.service", []byte(strings.Replace(s.loaderUnit, "PROGRAM", program, 1)), 0o644))
}

func (s installation) wantLoader(setUp bool) {
	s.t.Helper()
	files := strings.Fields(s.asRoot("find /etc/systemd/system -name 'yoq-loader*'"))
	if setUp && len(files) != 3 || !setUp && len(files) != 0 {
		s.t.Errorf("the loader's files are %q; want it set up: %t", files, setUp)
	}
}

// wantSameBootUnit holds the installed unit to that of `boot --install`, which also names a state directory.
func (s installation) wantSameBootUnit(installedDir, writtenDir string) {
	s.t.Helper()
	directives := func(dir string) string {
		unit, err := os.ReadFile(filepath.Join(dir, "yoq-boot.service"))
		check(s.t, err)
		return regexp.MustCompile(`(?m)^(#|Documentation=|Environment="YOQ_HOME=).*\n|^\n|"`).ReplaceAllString(string(unit), "")
	}
	if installed, written := directives(installedDir), directives(writtenDir); installed != written {
		s.t.Errorf("the installed unit has:\n%s\nand `boot --install` writes:\n%s", installed, written)
	}
}
