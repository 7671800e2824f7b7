// Package size reads numbers of bytes as people write them.
package size

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Parse reads a number with an optional k, m, g or t, each 1024 times the last, up to 8 PiB.
func Parse(s string) (int64, error) { return ParseUpTo(s, 1<<53-1) }

// ParseUpTo is [Parse] with another bound. Above 8 PiB the result is rounded.
func ParseUpTo(s string, most int64) (int64, error) {
	digits := strings.TrimPrefix(strings.ToLower(s), "+")
	digits = strings.TrimSuffix(strings.TrimSuffix(digits, "ib"), "b")
	unit := 1.0
	if i := strings.IndexAny(digits, "kmgt"); i >= 0 && i == len(digits)-1 {
		digits, unit = digits[:i], math.Pow(1024, float64(1+strings.IndexByte("kmgt", digits[i])))
	}
	n, err := strconv.ParseFloat(digits, 64)
	if err != nil || strings.Trim(digits, "0123456789.") != "" || n*unit > float64(most) {
		return 0, fmt.Errorf("%q is not a size; write bytes, or a number with k, m or g, as in 512m", s)
	}
	return int64(n * unit), nil
}
