package manifest

import (
	"errors"
	"strings"
	"unicode/utf8"
)

// parseDotenv reads the variables of a .env file as "NAME=value". A reference
// is to an earlier one, or else goes to lookup. No message has a value in it.
func parseDotenv(text string, lookup func(string) (string, bool), fail, warn func(line int, message string)) []string {
	var env []string
	earlier := map[string]string{}
	in := interpolator{warn: warn, lookup: func(name string) (string, bool) {
		if value, ok := earlier[name]; ok {
			return value, true
		}
		return lookup(name)
	}}
	for next := 1; text != ""; {
		number := next
		name, template, rest, err := cutAssignment(text)
		statement := text[:len(text)-len(rest)]
		next, text = next+strings.Count(statement, "\n"), rest
		if err == nil && name != "" && !utf8.ValidString(name+template) {
			err = errors.New("not UTF-8; save the file as UTF-8 or UTF-16")
		}
		if err != nil {
			fail(number, err.Error())
			continue
		}
		var value string
		set := true
		if name, assigned := strings.CutSuffix(name, "="); !assigned {
			value, set = in.lookup(name)
			in.added += len(value)
		} else {
			value, err = in.line(template, number)
		}
		if err != nil || in.added > maxExpansion {
			fail(number, errExpansion.Error())
			break
		}
		if name = strings.TrimSuffix(name, "="); name != "" && set {
			earlier[name], env = value, append(env, name+"="+value)
		}
	}
	return env
}

// cutAssignment takes one statement off text. The name ends in "=" if it is
// given a value, and is empty for a comment. The value is ready to interpolate.
func cutAssignment(text string) (name, template, rest string, err error) {
	line, rest, _ := strings.Cut(text, "\n")
	if trimmed := strings.TrimSpace(line); trimmed == "" || trimmed[0] == '#' {
		return "", "", rest, nil
	}
	name, value, assigned := strings.Cut(line, "=")
	words := strings.Fields(name)
	if len(words) == 2 && words[0] == "export" {
		words = words[1:]
	}
	if len(words) != 1 || !madeOf(words[0], ".-") {
		return "", "", rest, errors.New("not a variable; write NAME=value, or start a comment with #")
	} else if !assigned {
		return words[0], "", rest, nil
	}
	if trimmed := strings.TrimLeft(value, " \t"); strings.HasPrefix(trimmed, `"`) || strings.HasPrefix(trimmed, "'") {
		template, rest, err = cutQuoted(text[len(line)-len(trimmed):])
		return words[0] + "=", template, rest, err
	}
	value, _, _ = strings.Cut(value, " #")
	value, _, _ = strings.Cut(value, "\t#")
	// Only "${" is special, so that a password keeps its dollars.
	template = strings.ReplaceAll(strings.ReplaceAll(strings.TrimSpace(value), "$", "$$"), "$${", "${")
	return words[0] + "=", template, rest, nil
}

func cutQuoted(text string) (template, rest string, err error) {
	var out strings.Builder
	quote := text[0]
	for i := 1; i < len(text); i++ {
		c, literal := text[i], quote == '\''
		if c == quote {
			trailer, rest, _ := strings.Cut(text[i+1:], "\n")
			if trailer = strings.TrimSpace(trailer); trailer != "" && trailer[0] != '#' {
				err = errors.New("text follows the closing quote; put the whole value in one pair of quotes")
			}
			return out.String(), rest, err
		}
		if c == '\\' && !literal && i+1 < len(text) {
			if j := strings.IndexByte(`nrt"\$`, text[i+1]); j >= 0 {
				c, literal, i = "\n\r\t\"\\$"[j], true, i+1
			}
		}
		if c == '$' && (literal || !strings.HasPrefix(text[i+1:], "{")) {
			out.WriteByte('$')
		}
		out.WriteByte(c)
	}
	return "", "", errors.New("the quote is never closed; close it")
}
