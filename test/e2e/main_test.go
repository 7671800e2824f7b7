// Package e2e tests bin/yoq as its users meet it. Most behaviours are scripts in
// testdata; a test is written in Go when it needs a fixture that text cannot hold.
package e2e

import (
	"os"
	"testing"

	"yoq/test/testhost"
)

// fullSize is for `make test-full`, which does at length what would make CI too slow.
var fullSize = os.Getenv("YOQ_TEST_FULL_SIZE") != ""

func TestMain(m *testing.M) { os.Exit(testhost.Main(m)) }
