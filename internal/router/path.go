package router

import (
	"strconv"
	"strings"
)

// canonicalPath gives one form to paths that a server would take for the same,
// so that /%61dmin cannot slip past the route for /admin.
func canonicalPath(path string) string {
	odd := func(c rune) bool { return c <= ' ' || c >= 0x7f || c == '%' || c == '?' || c == '#' }
	if !strings.ContainsFunc(path, odd) {
		return path
	}
	const digits = "0123456789ABCDEF"
	var out strings.Builder
	for i := 0; i < len(path); i++ {
		c := path[i]
		escape := odd(rune(c))
		if c == '%' && i+2 < len(path) {
			if n, err := strconv.ParseUint(path[i+1:i+3], 16, 8); err == nil {
				c, i = byte(n), i+2
				escape = !alphanumeric(c) && strings.IndexByte("-._~", c) < 0
			}
		}
		if escape {
			out.Write([]byte{'%', digits[c>>4], digits[c&15]})
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}

func alphanumeric(c byte) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' || c >= '0' && c <= '9' }

// climbs reports whether a canonical path has a segment that some server would
// resolve, and so leave the prefix that was matched.
func climbs(path string) bool {
	for i := range len(path) {
		if path[i] != '.' || !endsSegment(path[:i], strings.HasSuffix) {
			continue
		}
		rest := strings.TrimPrefix(path[i+1:], ".")
		if rest == "" || rest[0] == ';' || endsSegment(rest, strings.HasPrefix) {
			return true
		}
	}
	return false
}

func endsSegment(s string, has func(s, separator string) bool) bool {
	return has(s, "/") || has(s, `\`) || has(s, "%2F") || has(s, "%5C")
}

// rewritten replaces prefix, and neither doubles nor loses the slash after it.
func rewritten(path, prefix, replacement string) string {
	rest := path[len(prefix):]
	if strings.HasSuffix(prefix, "/") {
		rest = path[len(prefix)-1:]
	}
	if strings.HasPrefix(rest, "/") {
		replacement = strings.TrimSuffix(replacement, "/")
	}
	return replacement + rest
}
