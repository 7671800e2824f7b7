package e2e

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"

	"yoq/test/testhost"
)

func expectYoq(t *testing.T, h *testhost.Host, want string, args ...string) {
	t.Helper()
	if got := h.Yoq(args...); got != want {
		t.Errorf("yoq %s printed %q, want %q", strings.Join(args, " "), got, want)
	}
}

func busyboxSetTo(t *testing.T, h *testhost.Host, change func(*v1.Config)) string {
	t.Helper()
	return h.Registry.Put("configured", reconfigured(t, h.Registry.Get("busybox"), func(c *v1.ConfigFile) { change(&c.Config) }))
}

func TestImageSetsUserAndWorkdir(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := busyboxSetTo(t, h, func(c *v1.Config) { c.User, c.WorkingDir = "app", "/srv/app" })
		const report = `echo $(id -u) $(id -G) $HOME $PWD >/dev/stdout`
		expectYoq(t, h, "1000 1000 50 /home/app /srv/app", "run", "--rm", image, "sh", "-c", report)
		expectYoq(t, h, "0 0 /root /etc", "run", "--rm", "-u", "0", "-w", "/etc", image, "sh", "-c", report)
	})
}

func TestImageSetsVolumes(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := busyboxSetTo(t, h, func(c *v1.Config) { c.Volumes = map[string]struct{}{"/home/app/": {}} })
		h.Yoq("run", "--name", "box", "-u", "app", image, "touch", "/home/app/file")
		volume := h.Yoq("volume", "ls", "-q")
		h.Yoq("rm", "box")

		// A mount at the same place takes the volume's place.
		expectYoq(t, h, "file", "run", "--name", "box", "-v", volume+":/home/app", image, "ls", "/home/app")
		expectYoq(t, h, volume, "volume", "ls", "-q")
		h.Yoq("rm", "box")
	})
}

func TestImageSetsStopSignal(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := busyboxSetTo(t, h, func(c *v1.Config) { c.StopSignal = "SIGUSR1" })
		for want, flags := range map[string][]string{"10": {"run"}, "12": {"run", "--stop-signal", "12"}} {
			cmd := h.Command("yoq", append(flags, "--name", "box", image, "sh", "-c", `trap "exit 10" USR1; trap "exit 12" USR2; echo ready; sleep 600 & wait`)...)
			startReading(t, cmd)("ready")
			h.Yoq("stop", "-t", "30", "box")
			if status, err := testhost.ExitStatus(cmd.Wait()); fmt.Sprint(status) != want {
				t.Errorf("%s: status %d (%v), want %s", flags, status, err, want)
			}
			h.Yoq("rm", "box")
		}
	})
}

func TestPublishAllTakesTheExposedPorts(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := busyboxSetTo(t, h, func(c *v1.Config) { c.ExposedPorts = map[string]struct{}{"80/tcp": {}, "53/udp": {}, "443": {}} })
		quiet := h.Yoq("run", "-d", "--expose", "81", image, "sleep", "600")
		expectYoq(t, h, "", "port", quiet)

		// A port that -p publishes gets no second place.
		id := h.Yoq("run", "-d", "-P", "--expose", "81-82", "-p", "8443:443", image, "httpd", "-f", "-h", "/etc")
		const ports = "{{range $port, $_ := .NetworkSettings.Ports}}{{$port}} {{end}}"
		expectYoq(t, h, "443/tcp 53/udp 80/tcp 81/tcp 82/tcp", "inspect", "-f", ports, id)
		expectYoq(t, h, "0.0.0.0:8443", "port", id, "443")
		url := strings.Replace(h.Yoq("port", id, "80"), "0.0.0.0", "localhost", 1) + "/passwd"
		h.Eventually(func() error { return h.Command("curl", "-fs", url).Run() })
		h.Yoq("rm", "-f", quiet, id)
	})
}

func TestEntrypointFlagReplacesTheImages(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := busyboxSetTo(t, h, func(c *v1.Config) { c.Entrypoint, c.Cmd = []string{"echo", "entrypoint"}, []string{"default"} })
		expectYoq(t, h, "", "run", "--rm", "--entrypoint", "echo", image)
		expectYoq(t, h, "given", "run", "--rm", "--entrypoint", "/bin/sh", image, "-c", "echo given")
		expectYoq(t, h, "alone", "run", "--rm", "--entrypoint=", image, "echo", "alone")

		// With nothing left to run, there is a shell.
		cmd := h.Command("yoq", "run", "--rm", "-i", "--entrypoint=", image)
		cmd.Stdin = strings.NewReader("echo $0")
		if got := h.Output(cmd); got != "/bin/sh" {
			t.Errorf("with no command: %q", got)
		}
	})
}

func TestContainerInheritsTheImagesLabels(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := busyboxSetTo(t, h, func(c *v1.Config) { c.Labels = map[string]string{"kept": "image", "replaced": "image"} })
		id := h.Yoq("create", "--label", "replaced=flag", "-l", "bare", image)
		expectYoq(t, h, `{"bare":"","kept":"image","replaced":"flag"}`, "inspect", "-f", "{{json .Config.Labels}}", id)
		h.Yoq("rm", id)
	})
}

func TestPlatformFlagPicksFromAnIndex(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var index v1.ImageIndex = empty.Index
		for _, arch := range []string{runtime.GOARCH, "s390x"} {
			// The programs are this machine's under either name, so that both run.
			image := busyboxWith(t, h, compressed(t, archive(t, file("arch", arch))))
			index = mutate.AppendManifests(index, mutate.IndexAddendum{
				Add:        reconfigured(t, image, func(c *v1.ConfigFile) { c.Architecture = arch }),
				Descriptor: v1.Descriptor{Platform: &v1.Platform{OS: "linux", Architecture: arch}},
			})
		}
		image := h.Registry.Put("index", index)
		h.Yoq("pull", "--platform", "linux/s390x", image)
		expectYoq(t, h, "s390x", "inspect", "-f", "{{.Architecture}}", image)

		// The stored image does not stand in for another platform's.
		for _, arch := range []string{runtime.GOARCH, "s390x"} {
			expectYoq(t, h, arch, "run", "--rm", "--platform", "linux/"+arch, image, "cat", "/arch")
		}
		expectRefusal(t, h, 125, "linux/mips", "run", "--rm", "--platform", "linux/mips", image, "true")
	})
}
