package manifest

import (
	"fmt"
	"strings"
)

// maxExpansion bounds the text that variables add to one file.
const maxExpansion = 8 << 20

var errExpansion = fmt.Errorf("variables add more than %d MiB to this file; mount large values as files", maxExpansion>>20)

// interpolator replaces ${NAME}, ${NAME:-default} and $$ in one pass: what a
// variable holds is never looked at again.
type interpolator struct {
	lookup func(name string) (string, bool)
	// warn is told of a reference that is unlikely to give what was meant.
	warn  func(line int, message string)
	added int
}

// text returns the result, and the line of text from which each of its lines came.
func (in *interpolator) text(text string) (result string, origins []int, err error) {
	var out strings.Builder
	for i, line := range strings.Split(text, "\n") {
		if line, err = in.line(line, i+1); err != nil {
			return "", nil, err
		}
		if i > 0 {
			out.WriteByte('\n')
		}
		out.WriteString(line)
		for range strings.Count(line, "\n") + 1 {
			origins = append(origins, i+1)
		}
	}
	return out.String(), origins, nil
}

func (in *interpolator) line(line string, number int) (string, error) {
	warnf := func(format, name string) {
		if !strings.HasPrefix(strings.TrimLeft(line, " \t"), "#") {
			in.warn(number, fmt.Sprintf(format, name))
		}
	}
	var out strings.Builder
	afterLastBrace := len(line) - 1 - strings.LastIndexByte(line, '}')
	for rest := line; ; {
		before, after, found := strings.Cut(rest, "$")
		out.WriteString(before)
		if !found {
			return out.String(), nil
		}
		if !strings.HasPrefix(after, "{") || len(after) <= afterLastBrace {
			out.WriteByte('$')
			rest = strings.TrimPrefix(after, "$")
			continue
		}
		tail := strings.TrimLeftFunc(after[1:], isWordRune)
		name := after[1 : len(after)-len(tail)]
		if name == "" || tail[0] != '}' && !strings.HasPrefix(tail, ":-") {
			warnf(`"${%.80s" is neither ${NAME} nor ${NAME:-default}, and stays as it is; write "$${" if that is meant`, name)
			out.WriteByte('$')
			rest = after
			continue
		}
		var fallback string
		fallback, rest, _ = strings.Cut(tail, "}")
		value, set := in.lookup(name)
		if !set && fallback == "" {
			warnf("the variable %.80[1]s is not set, and gives nothing; "+
				"set it, write ${%.80[1]s:-default}, or leave it to the container with $${%.80[1]s}", name)
		} else if !set {
			value = strings.ReplaceAll(fallback[len(":-"):], "$$", "$")
		}
		in.added += len(value)
		if in.added > maxExpansion {
			return "", errExpansion
		}
		out.WriteString(value)
	}
}
