// Package e2e tests bin/yoq as its users meet it. Most behaviours are scripts in
// testdata; a test is written in Go when it needs a fixture that text cannot hold.
package e2e

import (
	"os"
	"testing"

	"yoq/test/testhost"
)

func TestMain(m *testing.M) { os.Exit(testhost.Main(m)) }
