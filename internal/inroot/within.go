package inroot

import "strings"

// Below returns what is left of a clean path that is dir or beneath it. It goes by the text alone.
func Below(dir, path string) (rest string, ok bool) {
	if path == dir {
		return ".", true
	}
	return strings.CutPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// Within reports whether [Below] succeeds.
func Within(dir, path string) bool {
	_, ok := Below(dir, path)
	return ok
}
