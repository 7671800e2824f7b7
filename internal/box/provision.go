package box

import (
	"cmp"
	"context"
	"crypto/sha256"
	"embed"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unicode/utf8"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/textfile"
)

//go:embed provisioners
var builtIn embed.FS

// languages are tried in order, each by the files that give it away.
var languages = []struct {
	name  string
	marks []string
}{
	{"go", []string{"go.mod", "go.work"}},
	{"rust", []string{"Cargo.toml"}},
	{"ruby", []string{"Gemfile", ".ruby-version"}},
	{"android", []string{"settings.gradle", "settings.gradle.kts", "build.gradle", "build.gradle.kts", "gradlew"}},
	{"node", []string{"package.json"}},
	{"python", []string{"pyproject.toml", "requirements.txt", "setup.py", "Pipfile"}},
}

const noAgent = "none"

// ParseAgent returns a coding agent's name, or "none".
func ParseAgent(name string) (string, error) {
	switch name = strings.ToLower(name); name {
	case "opencode", "copilot", noAgent:
		return name, nil
	case "default", "true":
		return "opencode", nil
	case "false":
		return noAgent, nil
	}
	return "", fmt.Errorf("unknown agent %.40q; use opencode, copilot or none", name)
}

// Provisioning chooses the scripts that set a box up.
type Provisioning struct {
	// Provisioner is a language or a script's path.
	Provisioner string
	Agent       string
	// Skip runs none, and Again runs even those that are done.
	Skip, Again bool
}

type script struct {
	name, shell, text string
	offset            int // lines before it in its file
}

func hash(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }

func builtInScript(name string) script {
	common, _ := builtIn.ReadFile("provisioners/packages.sh") // Both are there, as a test shows.
	own, _ := builtIn.ReadFile("provisioners/" + name + ".sh")
	return script{name: name, shell: "sh", text: string(common) + string(own)}
}

// projectScript returns none if nothing asks for one.
func (p Provisioning) projectScript(dir string, file yolofile) ([]script, error) {
	detect := p.Provisioner == "" && !file.exists
	exists := func(name string) bool {
		_, err := os.Lstat(filepath.Join(dir, name))
		return err == nil
	}
	for _, language := range languages {
		if p.Provisioner == language.name || detect && slices.ContainsFunc(language.marks, exists) {
			return []script{builtInScript(language.name)}, nil
		}
	}
	switch {
	case p.Provisioner != "":
		text, err := readProvisioner(dir, p.Provisioner)
		if err != nil {
			return nil, fmt.Errorf("--provisioner: %w; give a script, or go, rust, ruby, android, node or python", err)
		}
		return []script{{name: "script " + strings.ToValidUTF8(filepath.Base(p.Provisioner), "?"), shell: "bash", text: text}}, nil
	case strings.TrimSpace(file.script) != "":
		return []script{{yolofileName, "bash", file.script, file.offset}}, nil
	}
	return nil, nil
}

// scripts returns the project's, and then the agent's.
func (p Provisioning) scripts(dir string, file yolofile) ([]script, error) {
	if p.Skip {
		return nil, nil
	}
	scripts, err := p.projectScript(dir, file)
	if err != nil {
		return nil, err
	}
	if agent := cmp.Or(p.Agent, file.agent, noAgent); agent != noAgent {
		scripts = append(scripts, builtInScript(agent))
	}
	for _, s := range scripts {
		if s.offset+len(s.text) > maxScript || !utf8.ValidString(s.text) || strings.ContainsRune(s.text, 0) {
			return nil, fmt.Errorf("the %s is not text of at most %d KiB; have it call a script in /work", s.name, maxScript>>10)
		}
	}
	return scripts, nil
}

func readProvisioner(dir, path string) (string, error) {
	cwd, _ := syscall.Getwd() // Unlike $PWD it has no symlink, like dir. Without it, only an absolute path is found.
	full := filepath.Clean(path)
	if !filepath.IsAbs(path) {
		full = filepath.Join(cwd, path)
	}
	if name, within := strings.CutPrefix(full, dir+"/"); within {
		return readWithin(dir, name)
	}
	return textfile.Read(path, 4*maxScript)
}

// provisioner runs the script $2 with the shell $1. A signal ends its children too, for which a shell would wait.
const provisioner = `command -v "$1" >/dev/null || { echo "the image has no $1; choose one that has"; exit 127; }
trap 'trap "" TERM; kill 0; exit 130' HUP INT TERM
"$1" -c "$2" "$0" & wait $!`

const (
	logName = "provision.log"
	maxLog  = 10 << 20
)

// Log names the file with the output of the box's last provisioning, if there has been one.
func (b *Box) Log(c engine.Container) string { return b.engine.ContainerFile(c.ID, logName) }

func (b *Box) provision(ctx context.Context, c engine.Container, scripts []script, again bool) error {
	scripts = slices.DeleteFunc(scripts, func(s script) bool { return !again && c.Config.Box.Provisioned[s.name] == hash(s.text) })
	if len(scripts) == 0 {
		if again {
			b.board.Say(b.Name, "there is nothing to provision it with; write a Yolofile, or give --provisioner")
		}
		return nil
	}
	log, err := os.Create(b.Log(c))
	if err != nil {
		return err
	}
	defer log.Close()
	output := io.MultiWriter(&cappedLog{log, maxLog}, os.Stderr)
	for _, s := range scripts {
		b.board.Say(b.Name, "provisioning with "+s.name)
		// If this fails halfway, what an earlier version did may be undone.
		if err := b.engine.UpdateBox(ctx, c.ID, func(box *container.Box) { delete(box.Provisioned, s.name) }); err != nil {
			return err
		}
		text := strings.Repeat("\n", s.offset) + s.text // The shell's errors then have the file's line numbers.
		status, err := b.run(ctx, c, command{args: []string{"/bin/sh", "-c", withProfile + provisioner, s.name, s.shell, text}, output: output})
		if err != nil {
			return err
		} else if status != 0 {
			return fmt.Errorf("provisioning with %s failed with status %d; it is tried again at the next entry, and --no-provision skips it",
				s.name, status)
		}
		err = b.engine.UpdateBox(ctx, c.ID, func(box *container.Box) {
			if box.Provisioned == nil {
				box.Provisioned = map[string]string{}
			}
			box.Provisioned[s.name] = hash(s.text)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// A cappedLog drops what it has no room for, and never fails the script.
type cappedLog struct {
	to   io.Writer
	room int
}

func (l *cappedLog) Write(p []byte) (int, error) {
	n, _ := l.to.Write(p[:min(len(p), l.room)])
	l.room -= n
	return len(p), nil
}
