package build

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"yoq/internal/tree"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestTOMLKeysActInAFixedOrder(t *testing.T) {
	f, err := parseTOML("build.toml", `cmd = ["a b"]
entrypoint = []
stopsignal = "INT"
healthcheck = "CMD true"
label = ["l=1"]
volume = ["/v"]
expose = ["80"]
steps = [
  "Run true",
  """run <<END
two
END""",
]
shell = ["sh"]
user = "u"
workdir = "/w"
env = ["E=1"]
arg = ["A"]
from = "base"`)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, command := range f.stages[0].Commands {
		got = append(got, fmt.Sprint(command.Location()[0].Start.Line, " ", command))
	}
	want := []string{
		"18 ARG A", "17 ENV E=1", "16 WORKDIR /w", "15 USER u", `14 SHELL ["sh"]`, "9 Run true", "10 run <<END", "7 EXPOSE 80",
		"6 VOLUME /v", "5 LABEL l=1", "4 HEALTHCHECK CMD true", "3 STOPSIGNAL INT", "2 ENTRYPOINT []", `1 CMD ["a b"]`,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestAValueCannotAddAnInstruction(t *testing.T) {
	if _, err := parseTOML("f", `from = "base"`+"\n"+`user = "u\nRUN true"`); err == nil || !strings.HasPrefix(err.Error(), "f:2: ") {
		t.Errorf("got %v", err)
	}
}

func FuzzParseTOML(f *testing.F) {
	f.Add("[stage.a]\nfrom = 'b'\nsteps = ['copy --from=b / /']\n[stage.b]\nfrom = 'scratch'")
	f.Add("stage = { a = { from = 'a', cmd = [] } }")
	f.Add("[[stage]]\nx = [[1], {a = 2}]")
	located := regexp.MustCompile(`^f:[1-9]\d*: `)
	f.Fuzz(func(t *testing.T, text string) {
		if parsed, err := parseTOML("f", text); err != nil && !located.MatchString(err.Error()) || err == nil && len(parsed.stages) == 0 {
			t.Errorf("%q gave %v", text, err)
		}
	})
}

func TestSecretsAreBlottedHoweverOutputIsCut(t *testing.T) {
	secrets := map[string][]byte{"token": []byte("hunter2\n"), "key": []byte("{\r\n  first-line\n  second-line\n}")}
	rapid.Check(t, func(t *rapid.T) {
		pieces := rapid.SampledFrom([]string{"hunter2", "first-line", "second-line", "\n", "}", strings.Repeat("x", maxLine-3)})
		text := strings.Join(rapid.SliceOfN(pieces, 0, 8).Draw(t, "output"), "")
		var got strings.Builder
		l := newLog(secrets, func(line string) { got.WriteString(line) })
		for rest := text; rest != ""; {
			n := min(rapid.SampledFrom([]int{1, 5, maxLine - 4}).Draw(t, "write"), len(rest))
			_, _ = l.Write([]byte(rest[:n]))
			rest = rest[n:]
		}
		l.flush()
		if want := strings.NewReplacer("hunter2", "****", "first-line", "****", "second-line", "****", "\n", "").Replace(text); got.String() != want {
			t.Fatalf("printed %q", strings.ReplaceAll(got.String(), "x", ""))
		}
	})
}

func TestChmod(t *testing.T) {
	for _, c := range []struct {
		mode         string
		isDir        bool
		before, want uint32
	}{
		{"755", false, 0o4600, 0o755}, {"+x", false, 0o644, 0o755}, {"u=rwX,go=rX", false, 0o600, 0o644},
		{"u=rwX,go=rX", true, 0o600, 0o755}, {"g=u", false, 0o640, 0o660}, {"u+s", false, 0o1755, 0o5755},
	} {
		chmod, err := parseChmod(c.mode)
		if err != nil || chmod(c.before, c.isDir) != c.want {
			t.Errorf("%+v: %v", c, err)
		}
	}
	for _, bad := range []string{"999", "17777", "u~x"} {
		if _, err := parseChmod(bad); err == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
	if _, err := parseChown(tree.Layers(), "nobody"); err == nil {
		t.Error("a name was found where there are no accounts")
	}
}
