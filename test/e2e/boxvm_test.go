//go:build vm

package e2e

import (
	"testing"

	"yoq/test/testhost"
)

// crun refuses some hosts with cgroups v1.
func TestBoxLimitsOnCrun(t *testing.T) {
	testhost.Both(t, testhost.Config{Delegated: true}, func(t *testing.T, h *testhost.Host) { testBackend(t, h, "crun", true) })
}

func TestBoxLimitsOnRunc(t *testing.T) {
	testhost.Run(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) { testBackend(t, h, "runc", true) })
}
