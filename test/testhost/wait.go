package testhost

import (
	"fmt"
	"os"
	"time"
)

// Patience is how long the harness waits for something that is bound to happen.
// It is no expectation of speed. YOQ_TEST_PATIENCE sets it, for slow machines.
var Patience = func() time.Duration {
	if d, err := time.ParseDuration(os.Getenv("YOQ_TEST_PATIENCE")); err == nil {
		return d
	}
	return 30 * time.Second
}()

// Eventually calls check until it returns nil, and fails the test with its last
// error when [Patience] runs out.
func (h *Host) Eventually(check func() error) {
	h.t.Helper()
	must(h.t, Poll(check))
}

// Poll is [Host.Eventually] for callers that report the error themselves.
func Poll(check func() error) error {
	deadline := time.Now().Add(Patience)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", Patience, err)
		}
		time.Sleep(pause)
	}
}
