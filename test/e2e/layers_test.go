package e2e

import (
	"archive/tar"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/mutate"

	"yoq/test/testhost"
)

// expect runs each shell command in a container, and compares its output.
func expect(t *testing.T, h *testhost.Host, image string, outputs map[string]string) {
	t.Helper()
	for command, want := range outputs {
		if got := h.Yoq("run", "--rm", image, "sh", "-c", command); got != want {
			t.Errorf("%s: %s printed %q, want %q", image, command, got, want)
		}
	}
}

func TestLayersHideWhatTheyDelete(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		lower := archive(t,
			directory("files"), file("files/gone", ""), file("files/kept", ""), file("files/changed", "old"),
			directory("tree"), directory("tree/gone"), file("tree/gone/child", ""),
			directory("opaque"), file("opaque/old", ""), directory("opaque/sub"), file("opaque/sub/old", ""),
			directory("was-dir"), file("was-dir/child", ""), file("was-file", ""),
		)
		upper := archive(t,
			directory("files"), file("files/.wh.gone", ""), file("files/changed", "new"),
			directory("tree"), file("tree/.wh.gone", ""),
			// The marker hides only lower layers, wherever it comes in its own.
			directory("opaque"), directory("opaque/sub"), file("opaque/new", ""), file("opaque/.wh..wh..opq", ""),
			file("was-dir", "file"), directory("was-file"),
		)
		image := h.Registry.Put("deletions", busyboxWith(t, h, compressed(t, lower), compressed(t, upper)))
		expect(t, h, image, map[string]string{
			"ls -A /files":                  "changed\nkept",
			"cat /files/changed":            "new",
			"ls -A /tree":                   "",
			"find /opaque | sort":           "/opaque\n/opaque/new\n/opaque/sub",
			"stat -c %F /was-dir /was-file": "regular file\ndirectory",
			"find / -xdev -name '.wh.*'":    "",
		})
	})
}

func TestLayersKeepAttributes(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		owned := file("owned", "text")
		owned.Uid, owned.Gid, owned.Mode = 1000, 50, 0o6750
		owned.ModTime = time.Unix(1_000_000_000, 0)
		owned.PAXRecords = map[string]string{"SCHILY.xattr.user.colour": "teal"}
		sealed := directory("sealed")
		sealed.Uid, sealed.Mode = 33, 0o500
		layer := compressed(t, archive(t,
			owned,
			entry{Header: tar.Header{Typeflag: tar.TypeLink, Name: "hard", Linkname: "owned", Uid: 1000, Gid: 50, Mode: 0o6750, ModTime: owned.ModTime}},
			entry{Header: tar.Header{Typeflag: tar.TypeSymlink, Name: "soft", Linkname: "/owned", Uid: 33}},
			entry{Header: tar.Header{Typeflag: tar.TypeFifo, Name: "fifo", Mode: 0o600}},
			sealed, file("sealed/child", "inside"),
		))
		// busybox cannot read extended attributes.
		python, err := mutate.AppendLayers(h.Registry.Get("python"), layer)
		check(t, err)
		expect(t, h, h.Registry.Put("attributes", python), map[string]string{
			"stat -c '%u:%g %a %h %Y' /owned":                                     "1000:50 6750 2 1000000000",
			"test /owned -ef /hard && cat /hard":                                  "text",
			"readlink /soft; stat -c %u /soft":                                    "/owned\n33",
			"stat -c %F /fifo":                                                    "fifo",
			"stat -c '%u %a' /sealed; cat /sealed/*":                              "33 500\ninside",
			`python3 -c 'import os; print(os.getxattr("/owned", "user.colour"))'`: "b'teal'",
		})
	})
}

func TestEntrypointComesBeforeTheCommand(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := h.Registry.Put("entrypoint", reconfigured(t, h.Registry.Get("busybox"), func(c *v1.ConfigFile) {
			c.Config.Entrypoint, c.Config.Cmd = []string{"echo", "entrypoint"}, []string{"default"}
		}))
		if got := h.Yoq("run", "--rm", image); got != "entrypoint default" {
			t.Errorf("with no command: %q", got)
		}
		if got := h.Yoq("run", "--rm", image, "given"); got != "entrypoint given" {
			t.Errorf("with a command: %q", got)
		}
	})
}
