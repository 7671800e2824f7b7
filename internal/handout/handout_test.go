package handout_test

import (
	"os"
	"testing"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/test/testhost"
)

func TestMain(m *testing.M) { os.Exit(testhost.Main(m)) }

// No flag gives a container a config, so this calls the engine.
func TestSwap(t *testing.T) {
	testhost.Run(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		e, err := engine.Open(t.Context(), h.State())
		if err != nil {
			t.Fatal(err)
		}
		config := container.Defaults()
		config.Image, config.Command, config.Network = testhost.Busybox, []string{"sleep", "600"}, container.NoNetwork
		config.Capabilities = append(config.Capabilities, "CAP_SYS_ADMIN")
		config.Files = []container.File{{Target: "/etc/hosts", Content: "kept "}}
		config.Configs = []container.ConfigFile{{ConfigRef: container.ConfigRef{Name: "tool"}, Target: "/bin/tool", UID: 7, Mode: 0o500}}
		replace := func(text string) {
			t.Helper()
			if _, err := e.SetConfig(t.Context(), "tool", []byte("#!/bin/sh\necho "+text)); err != nil {
				t.Fatal(err)
			}
		}
		expect := func(want, script string) {
			t.Helper()
			if got := h.Yoq("exec", "box", "sh", "-c", script); got != want {
				t.Errorf("%s gave %q, want %q", script, got, want)
			}
		}

		replace("old")
		if _, err := e.Create(t.Context(), engine.Request{Name: "box", Config: config}); err != nil {
			t.Fatal(err)
		}
		replace("stored")
		h.Yoq("start", "box")
		expect("kept stored", "cat /etc/hosts; tool")
		replace("swapped")
		expect("kept swapped\n7 500", "cat /etc/hosts; tool; stat -Lc '%u %a' /bin/tool")

		// What a container puts in the place of its tmpfs is not written to.
		expect("", "mount -t tmpfs other /dev/.yoq")
		replace("unseen")
		expect("", "ls -A /dev/.yoq")
		h.Yoq("rm", "-f", "box")
	})
}
