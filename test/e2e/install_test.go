package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

func mountForTest(t *testing.T, target, kind, options string) {
	check(t, unix.Mount(kind, target, kind, 0, options))
	t.Cleanup(func() { check(t, unix.Unmount(target, unix.MNT_DETACH)) })
}

// TestInstalled installs the tarball as the user and the Debian package as root, over copies of /usr and /var.
func TestInstalled(t *testing.T) {
	testhost.Run(t, testhost.Config{Rootless: true}, func(t *testing.T, h *testhost.Host) {
		asRoot := func(script string) string {
			cmd := h.Command("bash", "-ec", script)
			cmd.SysProcAttr.Credential = nil
			return h.Output(cmd)
		}
		asUser := func(script string) string { return h.Output(h.Command("bash", "-ec", script)) }
		h.Output(exec.Command("sh", "-ec", `GOCACHE=$0/cache ../../packaging/gather ../../bin/yoq "$0/tree"; ../../packaging/package "$0/tree" "$0/dist"`, h.Work))
		for _, dir := range []string{"/usr", "/var"} {
			scratch := t.TempDir()
			asRoot("cd " + scratch + "; mkdir -m 755 upper work")
			mountForTest(t, dir, "overlay", fmt.Sprintf("lowerdir=%s,upperdir=%s/upper,workdir=%[2]s/work,volatile", dir, scratch))
		}
		mountForTest(t, h.Checkout, "tmpfs", "")
		asRoot("rm -r tree")
		h.Setenv("YOQ_HOME", "")
		defer h.Setenv("PATH", h.Getenv("PATH"))
		h.Setenv("PATH", "/usr/sbin:/usr/bin")
		check(t, os.WriteFile(filepath.Join(h.Work, "Dockerfile"), []byte("FROM "+testhost.Busybox+"\nRUN echo built >/note\n"), 0o644))
		const use = "yoq pull -q " + testhost.Busybox + "; yoq build -q -t app .; yoq run --rm app cat /note; yoq rmi app >/dev/null"

		asUser(`cd; tar -xf "$OLDPWD"/dist/*.tar.gz; yoq-*/install '~/.local'`)
		wantMatch(t, asUser("PATH=~/.local/bin:$PATH; "+use), `built$`)
		wantMatch(t, asUser("cat ~/.local/share/systemd/user/yoq-serve.service"), `(?s)ExecStart=/\S+/\.local/bin/yoq serve.*WantedBy=default.target`)
		h.StopKeeper()
		if left := asUser("cd; yoq-*/install --undo ~/.local; find .local -path .local/share/yoq -prune -o ! -type d -print"); left != "" {
			t.Errorf("left over: %s", left)
		}

		asRoot(": >/var/lib/dpkg/statoverride") // It names groups that this host lacks.
		// As on Ubuntu, but with AppArmor off.
		asRoot("mkdir -p /etc/apparmor.d/abi; touch /etc/apparmor.d/abi/4.0; ln -sf false /usr/bin/aa-enabled; dpkg --no-triggers -i dist/*.deb")
		wantMatch(t, asUser("yoq images; "+use), `(?s)busybox.*built$`)
		wantMatch(t, asUser("cat /etc/apparmor.d/yoq"), `profile yoq "/usr/bin/yoq"`)
		wantMatch(t, asUser("zcat /usr/share/man/man1/yoq-run.1.gz"), `(?s)\.TH YOQ-RUN 1.*\.TP\n.*\\-\\-memory size.*\.BR yoq \(1\)`)
		wantMatch(t, asUser("cat /usr/share/bash-completion/completions/yoq /usr/share/doc/yoq/THIRD-PARTY"), `(?s)__start_yoq.*==== github.com/cilium/ebpf: LICENSE`)
		h.StopKeeper()
		asRoot("dpkg --no-triggers --purge yoq; test ! -e /etc/apparmor.d/yoq -a ! -e /usr/bin/yoq -a ! -e /usr/lib/yoq")
	})
}
