package manifest

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func fewVariables(name string) (string, bool) {
	value, set := map[string]string{"A": "a", "EMPTY": "", "AGAIN": "${A}$$", "LINES": "1\n2"}[name]
	return value, set
}

func ignoreProblem(int, string) {}

func TestInterpolate(t *testing.T) {
	for text, want := range map[string]string{
		"x${A}y${A}": "xaya", "${NONE}.": ".", "${NONE:-d e}": "d e", "${EMPTY:-d}": "", "${A:-d}": "a",
		"$$A $${A} $$$$ $$${A}": "$A ${A} $$ $a", "$A $": "$A $", "${A": "${A", "${A:-\n}": "${A:-\n}", "${ ${A}": "${ a",
		"${AGAIN}": "${A}$$", "${} ${A-b}": "${} ${A-b}", "${NONE:-$$}": "$",
	} {
		in := interpolator{lookup: fewVariables, warn: ignoreProblem}
		if got, _, err := in.text(text); got != want || err != nil {
			t.Errorf("%q gave %q, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzInterpolate(f *testing.F) {
	f.Add("a${LINES}\n$${A:-b}${")
	f.Fuzz(func(t *testing.T, text string) {
		in := interpolator{lookup: fewVariables, warn: ignoreProblem}
		if got, _, _ := in.text(strings.ReplaceAll(text, "$", "$$")); got != text {
			t.Errorf("escaped, it came back as %q", got)
		}
		got, origins, _ := in.text(text)
		if len(origins) != strings.Count(got, "\n")+1 || !slices.IsSorted(origins) || origins[len(origins)-1] != strings.Count(text, "\n")+1 {
			t.Errorf("%q has the origins %v", got, origins)
		}
	})
}

func TestDotenv(t *testing.T) {
	var failed []int
	got := parseDotenv(`# comment
export ONE = 1 # comment
HASH=a#b
NONE= # comment
PASSWORD=pa$$wo$rd
SINGLE='${A} \n "' # comment
DOUBLE="${A}${ONE} \${A} \n\"\\ \d # $"
KEY="first
second"
A
UNSET
two words
X='a'b
URL=${GONE:-b}=c
Y="open
Z=1
`, fewVariables, func(line int, _ string) { failed = append(failed, line) }, ignoreProblem)
	want := []string{
		"ONE=1", "HASH=a#b", "NONE=", "PASSWORD=pa$$wo$rd", `SINGLE=${A} \n "`, "DOUBLE=a1 ${A} \n\"\\ \\d # $", "KEY=first\nsecond", "A=a", "URL=b=c",
	}
	if !slices.Equal(got, want) || !slices.Equal(failed, []int{12, 13, 15}) {
		t.Errorf("got %q with errors on %v\nwant %q", got, failed, want)
	}

	failed = nil
	parseDotenv(strings.Repeat("A=${A}${A}\n", 64), fewVariables, func(line int, _ string) { failed = append(failed, line) }, ignoreProblem)
	if len(failed) != 1 {
		t.Errorf("a value that keeps doubling gave errors on %v", failed)
	}
}

func FuzzDotenv(f *testing.F) {
	f.Add("export A='b'\nC=\"${A}\\n\" # d\n")
	f.Fuzz(func(t *testing.T, text string) {
		for _, variable := range parseDotenv(text, fewVariables, ignoreProblem, ignoreProblem) {
			if strings.IndexByte(variable, '=') < 1 {
				t.Errorf("%q is no variable", variable)
			}
		}
		quoted := `V="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`, `$`, `\$`).Replace(text) + `"`
		if got := parseDotenv(quoted, fewVariables, ignoreProblem, ignoreProblem); utf8.ValidString(text) && !slices.Equal(got, []string{"V=" + text}) {
			t.Errorf("quoted, it came back as %q", got)
		}
	})
}
