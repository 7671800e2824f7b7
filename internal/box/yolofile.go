package box

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"yoq/internal/container"
	"yoq/internal/inroot"
	"yoq/internal/textfile"
)

const (
	yolofileName = "Yolofile"
	// maxScript is below the kernel's limit on one argument, as which a script travels.
	maxScript = 100 << 10
)

// A yolofile comes with a repository, so nothing in it may reach beyond the box.
type yolofile struct {
	Settings
	exists      bool
	agent       string
	frontMatter string // its hash
	// The script starts after so many lines.
	script string
	offset int
}

// readWithin follows no symlink out of a project, or its box could have itself sent any file.
func readWithin(dir, name string) (string, error) {
	root, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer root.Close()
	data, err := inroot.ReadFile(root, name, 4*maxScript)
	return textfile.Decode(data), err
}

func readYolofile(dir string, warn func(string)) (f yolofile, _ error) {
	text, err := readWithin(dir, yolofileName)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Lstat(dir + "/" + yolofileName); err != nil {
			return f, nil
		}
		return f, errors.New("the Yolofile is a link to nothing within the project; put a copy in its place")
	} else if err != nil {
		return f, fmt.Errorf("%w; make it a file of at most %d KiB", err, maxScript>>10)
	}
	return parseYolofile(text, warn)
}

func parseYolofile(text string, warn func(string)) (f yolofile, _ error) {
	f = yolofile{exists: true, script: text}
	isFence := func(line string) bool { return strings.TrimSpace(line) == "---" }
	if first, _, _ := strings.Cut(text, "\n"); !isFence(first) {
		return f, nil
	}
	var block []string
	for line := range strings.Lines(text) {
		f.script = f.script[len(line):]
		f.offset++
		if f.offset > 1 && isFence(line) {
			f.frontMatter = hash(strings.Join(block, "\n"))
			err := f.parseBlock(block, warn)
			return f, err
		}
		block = append(block, strings.TrimSpace(line))
	}
	return f, errors.New("the Yolofile's front matter is not closed; end it with a line of ---")
}

func (f *yolofile) parseBlock(lines []string, warn func(string)) (errs error) {
	for i, line := range lines {
		if i == 0 || line == "" || line[0] == '#' {
			continue
		}
		where := fmt.Sprint(yolofileName, ":", i+1, ": ")
		key, value, paired := strings.Cut(line, ":")
		key, value = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key)), "_", "-"), strings.TrimSpace(value)
		if last := len(value) - 1; last > 0 && value[0] == value[last] && (value[0] == '"' || value[0] == '\'') {
			value = value[1:last]
		}
		if !paired {
			warn(where + "this line is not `key: value`, and has no effect")
		} else if err := f.set(key, value, func(text string) { warn(where + text) }); err != nil {
			errs = errors.Join(errs, fmt.Errorf("%s%s: %w", where, key, err))
		}
	}
	return errs
}

func (f *yolofile) set(key, value string, warn func(string)) (err error) {
	set, known := map[string]func(){
		"image":       func() { f.Image, err = ParseImage(value) },
		"cpus":        func() { f.CPUs, err = ParseCPUs(value) },
		"memory":      func() { f.Memory, err = ParseMemory(value) },
		"publish":     func() { f.Ports, err = ParsePorts(value) },
		"ai-agent":    func() { f.agent, err = ParseAgent(value) },
		"backend":     func() { f.Backend = trustedBackend(value, warn) },
		"description": func() { f.Description = strings.ToValidUTF8(value, "?") },
	}[key]
	if !known {
		warn(fmt.Sprintf("the key %.40q is unknown, and has no effect", key))
	} else if value != "" {
		set()
	}
	return err
}

// trustedBackend keeps a file from naming any program of the host.
func trustedBackend(name string, warn func(string)) string {
	if _, known := knownRuntimes[name]; known || name == container.OwnBackend {
		return name
	}
	warn(fmt.Sprintf("%.40q is not a backend that yoq knows, and has no effect; "+
		"the default shares the host's kernel, and --backend chooses another", name))
	return ""
}
