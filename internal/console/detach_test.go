package console

import (
	"errors"
	"flag"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestOnlyTheDetachKeysAreTaken(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		typed := rapid.StringOf(rapid.SampledFrom([]rune{'a', ctrlP, ctrlQ})).Draw(t, "keys") + "\n"
		var keys io.Reader = strings.NewReader(typed)
		if rapid.Bool().Draw(t, "one at a time") {
			keys = iotest.OneByteReader(keys)
		}
		var got strings.Builder
		_, err := io.Copy(&got, &detachReader{r: keys})
		want, _, detached := strings.Cut(typed, string([]byte{ctrlP, ctrlQ}))
		if got.String() != want || errors.Is(err, errDetach) != detached {
			t.Fatalf("passed on %q with %v; want %q", &got, err, want)
		}
	})
}
