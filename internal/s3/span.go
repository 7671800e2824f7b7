package s3

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// A span is a run of an object's bytes.
type span struct{ start, length int64 }

func (s span) contentRange(size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.start, s.start+s.length-1, size)
}

// parseRange reads a Range header. One that is malformed or has several ranges
// asks for the whole object, as HTTP allows and S3 does.
func parseRange(header string, size int64) (s span, partial bool, err error) {
	spec, inBytes := strings.CutPrefix(header, "bytes=")
	from, to, dash := strings.Cut(strings.TrimSpace(spec), "-")
	first, hasFirst := parseOffset(from)
	last, hasLast := parseOffset(to)
	switch {
	case !inBytes || !dash:
		return span{0, size}, false, nil
	case from == "" && hasLast:
		first, last = max(size-last, 0), size-1
	case hasFirst && to == "":
		last = size - 1
	case !hasFirst || !hasLast || last < first:
		return span{0, size}, false, nil
	}
	if first >= size {
		return s, false, invalidRange.errorf("the range has none of the object's %d bytes", size)
	}
	return span{first, min(last, size-1) - first + 1}, true, nil
}

// parseCopyRange is strict: a part that is not what was asked for would spoil an object.
func parseCopyRange(header string, size int64) (span, error) {
	if header == "" {
		return span{0, size}, nil
	}
	spec, inBytes := strings.CutPrefix(header, "bytes=")
	from, to, _ := strings.Cut(spec, "-")
	first, hasFirst := parseOffset(from)
	last, hasLast := parseOffset(to)
	if !inBytes || !hasFirst || !hasLast || last < first || last >= size {
		return span{}, invalidArgument.errorf("bad x-amz-copy-source-range %.80q; write bytes=FIRST-LAST, within the source's %d bytes", header, size)
	}
	return span{first, last - first + 1}, nil
}

// parseOffset takes a number that is too large for the largest.
func parseOffset(digits string) (int64, bool) {
	if digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, false
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil {
		return math.MaxInt64, true
	}
	return n, true
}
