package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/view"
	"yoq/manifest"
	"yoq/network"
)

func newInitCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use: "init", Short: "Write a manifest to start from", Args: takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			if info, err := os.Stat(file); err == nil && info.IsDir() || file == "" || strings.HasSuffix(file, "/") {
				file = filepath.Join(file, manifest.DefaultFile)
			}
			if slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(file))) {
				return fmt.Errorf("%s would be read as a Compose file; end the name in .toml", file)
			}
			exists := fmt.Errorf("%s already exists; edit it, or name another file with -f", file)
			if _, err := os.Lstat(file); err == nil {
				return exists
			}
			s := starter{name: "app", image: "nginx:latest"}
			if term.IsTerminal(unix.Stdin) {
				if err := s.ask(os.Stdin, os.Stderr); err != nil {
					return err
				}
			}
			if err := writeNew(file, s.String()); errors.Is(err, fs.ErrExist) {
				return exists
			} else if err != nil {
				return err
			}
			up := "yoq up"
			if file != manifest.DefaultFile {
				up += " -f " + file
			}
			_, err := fmt.Println(view.Printable(fmt.Sprintf("Created %s; `%s` runs it.", file, up)))
			return err
		},
	}
	cmd.Flags().StringVarP(&file, "file", "f", manifest.DefaultFile, "The `path` to write")
	return cmd
}

func writeNew(file, text string) error {
	if err := os.MkdirAll(filepath.Dir(file), 0o777); err != nil {
		return err
	}
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err = cmp.Or(err, f.Close()); err != nil {
		os.Remove(file)
	}
	return err
}

// starter is the one service of a new manifest.
type starter struct{ name, image, port string }

func (s *starter) ask(in io.Reader, out io.Writer) error {
	answers := bufio.NewScanner(in)
	for _, q := range []struct {
		prompt string
		answer *string
		check  func(string) error
	}{
		{"Service name", &s.name, func(s string) error { _, err := container.ParseServiceName(s); return err }},
		{"Image", &s.image, func(s string) error { _, err := image.ParseReference(s); return err }},
		{"Port to publish, as host:container", &s.port, checkStarterPort},
	} {
		for {
			_, _ = fmt.Fprintf(out, "%s [%s]: ", q.prompt, cmp.Or(*q.answer, "none"))
			if !answers.Scan() {
				_, _ = fmt.Fprintln(out)
				return errors.New("the input ended, and nothing was written; press Enter to take a default")
			}
			answer := strings.TrimSpace(answers.Text())
			if answer == "" || answer == "none" && *q.answer == "" {
				break
			}
			err := q.check(answer)
			if err == nil {
				*q.answer = answer
				break
			}
			_, _ = fmt.Fprintln(out, view.Printable(err.Error()))
		}
	}
	return nil
}

func checkStarterPort(s string) error {
	ports, err := network.ParsePorts(s)
	if err == nil && ports[0].Host == 0 {
		return errors.New("that names no host port; write both, as in 8080:80")
	}
	return err
}

// String can quote as Go does, since every answer is printable ASCII.
func (s starter) String() string {
	key, ports := s.name, `# ports = ["8080:80"]`
	if strings.Contains(key, ".") {
		key = `"` + key + `"`
	}
	if s.port != "" {
		ports = fmt.Sprintf("ports = [%q]", s.port)
	}
	return fmt.Sprintf(`[service.%s]
image = %q
%s
# env = ["MODE=dev"]
# volumes = ["./data/:/data"]
# restart = "on_failure"

# [service.%[1]s.health_check]
# type = "http"
# port = 80
# path = "/"
`, key, s.image, ports)
}
