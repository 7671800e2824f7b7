package manifest

import (
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"yoq/internal/container"
)

// place is where in a snapshot a value is. Its methods report what is wrong with that value.
type place struct {
	path   []string
	report func(path []string, message string)
}

func (p place) at(keys ...string) place { return place{slices.Concat(p.path, keys), p.report} }
func (p place) index(i int) place       { return p.at(strconv.Itoa(i)) }
func (p place) key() string             { return p.path[len(p.path)-1] }

func (p place) failf(format string, args ...any) { p.report(p.path, fmt.Sprintf(format, args...)) }

func (p place) fail(err error) {
	if err != nil {
		p.report(p.path, err.Error())
	}
}

func (p place) required(value, example string) bool {
	if value == "" {
		p.failf("%s is missing; give one such as %q", p.key(), example)
	}
	return value != ""
}

func (p place) absolute(value string) {
	if p.required(value, "/srv/data") && !path.IsAbs(value) {
		p.failf("%s %.80q is not absolute; start it with /", p.key(), value)
	}
}

func (p place) positive(d Duration) {
	if d <= 0 {
		p.failf(`%s is missing or zero; give a duration such as "30s" or "1h"`, p.key())
	}
}

func (p place) atLeast(n, least int) {
	if n < least {
		p.failf("%s is %d; give %d or more", p.key(), n, least)
	}
}

func (p place) between(n, least, most int) {
	if n < least || n > most {
		p.failf("%s is %d; give a number from %d to %d", p.key(), n, least, most)
	}
}

func (p place) secretName(name string) {
	err := container.CheckSecretName(name)
	p.fail(err)
	if err == nil && strings.Contains(name, "/") { // Such a name is another app's.
		p.failf("bad secret name %.80q; leave out the slash", name)
	}
}

func oneOf[T ~string](p place, value T, choices ...T) bool {
	if slices.Contains(choices, value) {
		return true
	}
	var words []string
	for _, choice := range choices {
		if choice != "" {
			words = append(words, string(choice))
		}
	}
	if remedy := "use " + alternatives(words); value == "" {
		p.failf("%s is missing; %s", p.key(), remedy)
	} else {
		p.failf("unknown %s %.80q; %s", p.key(), value, guessOr(string(value), words, remedy))
	}
	return false
}
