package e2e

import (
	"fmt"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/test/testhost"
)

func TestImageOf127LayersRuns(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var layers []v1.Layer
		for n := 2; n <= 127; n++ {
			layers = append(layers, uncompressed(archive(t, file("top", fmt.Sprintln(n)), directory("each"), file(fmt.Sprint("each/", n), ""))))
		}
		expect(t, h, h.Registry.Put("deep", busyboxWith(t, h, layers...)), map[string]string{"cat /top; ls /each | wc -l": "127\n126"})
	})
}

func TestOwnerBeyondTheSubordinateIDs(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const far = "1000000"
		owned := file("owned", "")
		owned.Uid, owned.Gid = 1_000_000, 1_000_000
		image := h.Registry.Put("far", busyboxWith(t, h, compressed(t, archive(t, owned))))

		pull := h.Try(h.Command("yoq", "pull", image))
		if pull.Status != 0 || strings.Contains(pull.Stderr, "/etc/subuid") != h.Rootless {
			t.Errorf("want the remedy if and only if rootless: %#v", pull)
		}
		if h.Rootless {
			expect(t, h, image, map[string]string{"stat -c %u:%g /owned": "0:0"})
			expectRefusal(t, h, 123, far+".*/etc/subuid", "run", "--rm", "-u", far, image, "true")
		} else {
			expectYoq(t, h, far+"\n"+far+":"+far, "run", "--rm", "-u", far, image, "sh", "-c", "id -u; stat -c %u:%g /owned")
		}
	})
}
