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
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/view"
	"yoq/manifest"
	"yoq/network"
)

// sourceFlags are shared by the commands that read an app's files.
type sourceFlags struct{ manifest.Source }

func (f *sourceFlags) register(flags *pflag.FlagSet) {
	flags.StringArrayVarP(&f.Files, "file", "f", nil, "The manifest, or a Compose `file`; later ones override it (default manifest.toml, else compose.yaml)")
	flags.StringVarP(&f.Name, "project-name", "p", "", "The app's `name` (default the file's, else its directory's)")
	flags.StringArrayVar(&f.Profiles, "profile", nil, "Enable a Compose `profile`")
	flags.StringArrayVar(&f.EnvFiles, "env-file", nil, "Read variables to interpolate from a `file`")
	flags.StringVar(&f.ProjectDir, "project-directory", "", "The `directory` from which relative paths start (default the file's)")
}

// load prints the problems that it finds.
func (f *sourceFlags) load() (*manifest.App, error) {
	app, err := manifest.Load(f.Source)
	if err == nil {
		printProblems("warning: ", app.Warnings)
	}
	return app, explainInvalid(err)
}

// explainInvalid prints each problem of a [manifest.Invalid], and leaves only the exit status.
func explainInvalid(err error) error {
	invalid, ok := errors.AsType[*manifest.Invalid](err)
	if !ok {
		return err
	}
	printProblems("warning: ", invalid.Warnings)
	printProblems("", invalid.Errors)
	return exitError{status: 1}
}

func printProblems(prefix string, problems []manifest.Problem) {
	for _, p := range problems {
		p.Message = prefix + p.Message
		_, _ = fmt.Fprintln(os.Stderr, view.Printable(p.String()))
	}
}

func newValidateCommand() *cobra.Command {
	var source sourceFlags
	var quiet, json, schema bool
	cmd := &cobra.Command{
		Use: "validate", Short: "Check a manifest or a Compose file, with no network or images", Args: takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			if schema {
				_, err := fmt.Print(manifest.Schema())
				return err
			}
			app, err := manifest.Load(source.Source)
			if invalid, ok := errors.AsType[*manifest.Invalid](err); ok && quiet {
				invalid.Warnings = nil
			}
			if err != nil {
				return explainInvalid(err)
			}
			if !quiet {
				printProblems("warning: ", app.Warnings)
			}
			if json {
				return view.JSON(os.Stdout, app.Snapshot)
			} else if !quiet {
				_, err = fmt.Printf("%s is valid: %s\n", app.App, countWorkloads(app.Snapshot))
			}
			return err
		},
	}
	source.register(cmd.Flags())
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Print no warnings or summary")
	cmd.Flags().BoolVar(&json, "json", false, "Print the app's snapshot")
	cmd.Flags().BoolVar(&schema, "schema", false, "Print the JSON Schema of a manifest, for editors")
	cmd.MarkFlagsMutuallyExclusive("json", "schema")
	return cmd
}

func countWorkloads(s manifest.Snapshot) string {
	var counts []string
	count := func(n int, noun string) {
		if n == 1 {
			counts = append(counts, "1 "+noun)
		} else if n > 1 {
			counts = append(counts, fmt.Sprintf("%d %ss", n, noun))
		}
	}
	count(len(s.Services), "service")
	count(len(s.Workers), "worker")
	count(len(s.Crons), "cron")
	count(len(s.TrainingJobs), "training job")
	return cmp.Or(strings.Join(counts, ", "), "nothing to run")
}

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
