package e2e

import (
	"crypto/md5"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"yoq/test/testhost"
)

// spin reads two files until both hold the value 9, and prints each checksum that it sees.
const spin = `set /run/secrets/big /etc/big
until md5sum $@ $@; [ "$(head -qc1 $@)" = 99 ]; do :; done 2>&1 | cut -d' ' -f1 | sort -u`

func TestSecretsChangeAtomically(t *testing.T) {
	testhost.Both(t, testhost.Config{NoSubIDs: true, Offline: true}, func(t *testing.T, h *testhost.Host) {
		const size = 1 << 18
		set := func(digit int) {
			cmd := h.Command("yoq", "secret", "set", "big")
			cmd.Stdin = strings.NewReader(strings.Repeat(fmt.Sprint(digit), size))
			h.Output(cmd)
		}
		set(0)
		run := []string{"run", "-d", "--no-net", "--secret", "big", "--secret", "big,target=/etc/big", testhost.Busybox, "sh", "-c", spin}
		readers := []string{h.Yoq(run...)}

		// Launches race with changes, and end only if they come to have the last.
		var changes sync.WaitGroup
		changes.Go(func() {
			for digit := 1; digit <= 9; digit++ {
				set(digit)
			}
		})
		readers = append(readers, h.Yoq(run...), h.Yoq(run...))
		changes.Wait()
		h.Yoq(append([]string{"wait"}, readers...)...)

		whole := map[string]bool{}
		for digit := range 10 {
			whole[fmt.Sprintf("%x", md5.Sum([]byte(strings.Repeat(fmt.Sprint(digit), size))))] = true
		}
		for _, reader := range readers {
			seen := strings.Fields(h.Yoq("logs", reader))
			if slices.ContainsFunc(seen, func(sum string) bool { return !whole[sum] }) || len(seen) == 0 {
				t.Errorf("a reader saw %v, and the whole values are %v", seen, whole)
			}
		}
		h.Yoq(append([]string{"rm"}, readers...)...)

		terminal := h.StartInTerminal(h.Command("yoq", "secret", "set", "typed"), 24, 80)
		terminal.Expect("Value: ")
		terminal.Type("hunteré\x7f2\r")
		if result := terminal.Wait(); result.Status != 0 || strings.Contains(result.Stdout, "hunter") {
			t.Errorf("typing a value gave %+v", result)
		}
		if got := h.Yoq("run", "--rm", "--no-net", "--userns", "keep-id", "--secret", "typed,mode=0400", testhost.Busybox, "cat", "/run/secrets/typed"); got != "hunter2" {
			t.Errorf("the typed value is %q", got)
		}
	})
}
