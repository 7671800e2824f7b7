package box

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"yoq/internal/container"
)

func TestFrontMatter(t *testing.T) {
	for text, want := range map[string]string{
		"echo\n---\n":                              `0 "" "" [] "echo\n---\n"`,
		"---\n---":                                 `0 "" "" [] ""`,
		"---\nMEMORY: 2048\n---\necho":             `2147483648 "" "" [] "echo"`,
		"---\n memory : '4GB' \nimage:\n---\n":     `4294967296 "" "" [] ""`,
		"---\nai_agent: true\nbackend: runsc\n---": `0 "opencode" "runsc" [] ""`,
		"---\nbackend: /bin/runsc\nwords\n---":     `0 "" "" [Yolofile:2 Yolofile:3] ""`,
	} {
		warned := []string{}
		f, err := parseYolofile(text, func(warning string) { warned = append(warned, strings.Split(warning, ": ")[0]) })
		if got := fmt.Sprintf("%d %q %q %s %q", f.Memory, f.agent, f.Backend, warned, f.script); err != nil || got != want {
			t.Errorf("%q gave %s and %v, not %s", text, got, err, want)
		}
	}
}

func TestEachLanguageIsDetected(t *testing.T) {
	for _, language := range languages {
		for _, mark := range language.marks {
			dir := t.TempDir()
			if err := os.WriteFile(filepath.Join(dir, mark), nil, 0o644); err != nil {
				t.Fatal(err)
			}
			scripts, err := Provisioning{}.scripts(dir, yolofile{})
			if err != nil || len(scripts) != 1 || scripts[0].name != language.name || !strings.Contains(scripts[0].text, "packages '") {
				t.Errorf("%s gave %+v, %v", mark, scripts, err)
			}
		}
	}
}

func FuzzYolofileStaysInItsBox(f *testing.F) {
	for _, seed := range []string{"---\nimage: a:1\npublish: 80, 1:2\nbackend: crun\n---\necho", "---\nimage: ./x\n---", "---\ncpus: 1\nallow: db"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		file, err := parseYolofile(text, func(string) {})
		if err != nil {
			return
		}
		if !strings.HasSuffix(text, file.script) || container.IsPath(file.Image) || strings.Contains(file.Backend, "/") || file.Allow != nil {
			t.Errorf("got %+v", file)
		}
		for _, port := range file.Ports {
			if !port.HostIP.IsLoopback() {
				t.Errorf("it publishes %s", port)
			}
		}
	})
}
