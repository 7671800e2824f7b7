package e2e

import (
	"io"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// layered puts an image in the registry whose top layer deletes from the one below.
func layered(t *testing.T, h *testhost.Host) string {
	return h.Registry.Put("layered:v1", busyboxWith(t, h,
		compressed(t, archive(t, directory("files"), file("files/gone", ""), file("files/kept", ""))),
		compressed(t, archive(t, directory("files"), file("files/.wh.gone", ""))),
	))
}

var layeredContent = map[string]string{"ls /files": "kept"}

func TestLoadRestoresWhatSaveWrote(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		for name, source := range map[string]string{"app:v1": layered(t, h), "base": testhost.Busybox} {
			h.Yoq("pull", source)
			h.Yoq("tag", source, name)
			h.Yoq("rmi", source)
		}
		const ids = "{{.Id}} {{.RepoTags}}"
		before := h.Yoq("inspect", "-f", ids, "app:v1", "base")
		for _, commands := range [][2]string{
			{"yoq save -o images.tar app:v1 base", "yoq load -i images.tar"},
			{"yoq save app:v1 base | gzip -1 >images.tgz", "cat images.tgz | yoq load"},
			{"yoq save --format oci-archive app:v1 base >images.tar", "yoq load -q <images.tar"},
			{"yoq save -o - app:v1 base >streamed.tar", "test -s streamed.tar && yoq load -i - <streamed.tar"},
		} {
			h.Output(h.Command("sh", "-c", commands[0]))
			h.Yoq("rmi", "app:v1", "base")
			if loaded := h.Output(h.Command("sh", "-c", commands[1])); !strings.Contains(loaded, "Loaded image: app:v1") || !strings.Contains(loaded, "Loaded image: base:latest") {
				t.Errorf("%s printed %q", commands[1], loaded)
			}
			expectYoq(t, h, before, "inspect", "-f", ids, "app:v1", "base")
			expect(t, h, "app:v1", layeredContent)
		}
	})
}

func TestSkopeoReadsWhatSaveWrote(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		image := layered(t, h)
		h.Yoq("pull", image)
		want := skopeo(h, "inspect", "--config", "--tls-verify=false", "docker://"+image)
		for _, format := range []string{"docker-archive", "oci-archive"} {
			h.Yoq("save", "--format", format, "--output", "image.tar", image)
			skopeo(h, "copy", format+":image.tar", "dir:"+format) // It checks each digest.
			if got := skopeo(h, "inspect", "--config", "dir:"+format); got != want {
				t.Errorf("%s has the configuration %s, want %s", format, got, want)
			}
		}
	})
}

func TestLoadReadsWhatSkopeoWrote(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		source := "docker://" + layered(t, h)
		for _, format := range []string{"docker-archive", "oci-archive"} {
			const name = "registry.test/app:v1"
			skopeo(h, "copy", "--src-tls-verify=false", source, format+":"+format+".tar:"+name)
			expectYoq(t, h, "Loaded image: "+name, "load", "--input", format+".tar")
			expect(t, h, name, layeredContent)
			h.Yoq("rmi", name)
		}

		skopeo(h, "copy", "--src-tls-verify=false", source, "docker-archive:unnamed.tar")
		expect(t, h, strings.TrimPrefix(h.Yoq("load", "-i", "unnamed.tar"), "Loaded image ID: "), layeredContent)
	})
}

func TestSaveAndLoadRefuseMistakes(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		h.Yoq("pull", testhost.Busybox)
		if screen := expectEnd(t, inTerminal(h, "save", testhost.Busybox), 1); !strings.Contains(screen, "-o") {
			t.Errorf("saving to a terminal shows %.200q", screen)
		}

		// One signal ends a save whose reader has stopped.
		save := h.Command("yoq", "save", testhost.Busybox)
		unread, err := save.StdoutPipe()
		check(t, err)
		check(t, save.Start())
		_, err = io.ReadFull(unread, make([]byte, 64<<10))
		check(t, err)
		check(t, save.Process.Signal(unix.SIGTERM))
		if err := save.Wait(); save.ProcessState.ExitCode() != 1 {
			t.Errorf("the save ended with %v", err)
		}

		// A failed save leaves the earlier archive as it was.
		h.Yoq("save", "-o", "image.tar", testhost.Busybox)
		expectRefusal(t, h, 1, "nonesuch", "save", "-o", "image.tar", "nonesuch")
		h.Yoq("load", "-i", "image.tar")
		h.Yoq("rmi", testhost.Busybox)

		h.Output(h.Command("sh", "-c", "head -c 100000 image.tar >short.tar; tar -cf files.tar short.tar"))
		expectRefusal(t, h, 1, "(?i)truncated|short|ends|EOF", "load", "-i", "short.tar")
		expectRefusal(t, h, 1, "archive", "load", "-i", "files.tar")
		expectYoq(t, h, "", "images", "-q")
	})
}
