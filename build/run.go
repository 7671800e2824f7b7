package build

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"

	"yoq/build/internal/inputs"
	"yoq/build/internal/observed"
	"yoq/internal/inroot"
	"yoq/internal/inroot/tartree"
)

// Command is a RUN step, for a [Backend] to run in a container.
type Command struct {
	// Lower are the layers, bottom first. Upper, which is to take the changes,
	// and Work are empty directories for overlayfs.
	Lower       []string
	Upper, Work string

	Args, Env []string
	User, Dir string
	// Network is "bridge", "none" or "host".
	Network string
	Mounts  []Mount
	// Output takes both stdout and stderr.
	Output io.Writer
	// Traced, unless nil, wants to know what the command looked at in Lower. It is
	// called at most once; if never, the step depends on all of that.
	Traced func(Trace)
}

// running is one RUN while it is put together.
type running struct {
	*stage
	Command
	inputs inputs.List
	traces *traces // nil if the build is strict
	// prepare is called, in order, only if the command is to run after all.
	prepare []func() error
	release []io.Closer
	agents  int
	feeds   []string // the cache mounts that it can write to
}

func (r *running) dependOn(name string, values ...string) {
	r.inputs = append(r.inputs, inputs.NewSetting(name, values...))
}

func (s *stage) run(ctx context.Context, st *step, command *instructions.RunCommand) error {
	if instructions.GetSecurity(command) == instructions.SecurityInsecure || len(instructions.GetDevices(command)) > 0 {
		return errors.New("a step cannot have the host's privileges or devices; drop --security and --device")
	}
	r := &running{stage: s, Command: Command{Lower: s.dirs, User: s.config.Config.User, Dir: s.absolute(".")}}
	if r.Network = instructions.GetNetwork(command); r.Network == instructions.NetworkDefault {
		r.Network = s.Network
	}
	r.setArgs(command)
	r.setEnv()
	if err := r.addMounts(ctx, instructions.GetMounts(command)); err != nil {
		return err
	}
	r.dependOn("the command", r.Args...)
	r.dependOn("the user", r.User)
	r.dependOn("the working directory", r.Dir)
	r.dependOn("the network", r.Network)
	changed, err := s.changed()
	if err != nil {
		return err
	}
	settings := s.dated(inputs.Join(r.inputs, inputs.List{s.baseID}))
	if !s.StrictCache {
		r.traces = &traces{s.builder, settings, observed.New(s.files(), changed), r.Dir}
	}
	ran, err := st.cachedOr(inputs.Join(settings, changed), r.Dir, r.traces, func() (result, error) { return r.executeTraced(ctx, st) })
	if err != nil {
		return err
	}
	for _, id := range r.feeds {
		if set(&s.fed, id, ran.key); ran.Trace != "" && !s.StrictCache {
			s.fed[id] = ran.Trace.key() // It is the same by whichever key the step is found.
		}
	}
	s.push(ran, func() (inputs.List, error) { return s.listLayer(ran) })
	return nil
}

// setArgs gives heredocs to the shell, or runs a lone one that starts with #!.
func (r *running) setArgs(command *instructions.RunCommand) {
	words := command.CmdLine
	if len(command.Files) == 1 && len(words) == 1 && parser.MustParseHeredoc(strings.TrimSpace(words[0])) != nil {
		script := command.Files[0].Data
		if command.Files[0].Chomp {
			script = parser.ChompHeredocContent(script)
		}
		if words = []string{script}; strings.HasPrefix(script, "#!") {
			r.Args = []string{r.addScript(script)}
			return
		}
	} else if len(command.Files) > 0 {
		script := strings.Join(words, " ")
		for _, heredoc := range command.Files {
			script += "\n" + heredoc.Data + heredoc.Name
		}
		words = []string{script}
	}
	r.Args = r.withShell(words, command.PrependShell)
}

// setEnv sorts the variables, so that the order of ENV lines does not show.
func (r *running) setEnv() {
	v := r.variables()
	for _, name := range v.Keys() {
		r.Env = append(r.Env, name+"="+v[name])
		r.dependOn("the variable "+name, v[name])
	}
	for _, name := range variables(r.Request.Args).Keys() {
		if _, declared := v[name]; !declared && isProxyArg(name) {
			r.Env = append(r.Env, name+"="+r.Request.Args[name])
		}
	}
}

func (r *running) executeTraced(ctx context.Context, st *step) (result, error) {
	if r.traces == nil {
		return r.execute(ctx, st)
	}
	var observing sync.WaitGroup // while the layer is packed
	var name traceName
	var seen inputs.List
	gap := errors.New("the backend does not trace")
	r.Traced = func(t Trace) {
		if gap = t.Gap; gap == nil {
			observing.Go(func() { name, seen, gap = r.traces.observe(t.Paths) })
		}
	}
	ran, err := r.execute(ctx, st)
	if observing.Wait(); err != nil {
		return ran, err
	} else if gap != nil {
		r.warnOnce(fmt.Sprintf("cannot trace what RUN reads (%v), so a change to any file runs it again; --cache=strict asks for that", gap))
		return ran, nil
	}
	ran.Trace = name
	return ran, r.traces.store(ran, seen)
}

func (r *running) execute(ctx context.Context, st *step) (result, error) {
	dir, err := r.scratch.newDir()
	if err != nil {
		return result{}, err
	}
	defer func() { _ = inroot.RemoveAll(dir) }() // or else with the rest of the scratch space
	r.Upper, r.Work = filepath.Join(dir, "upper"), filepath.Join(dir, "work")
	if err := errors.Join(os.Mkdir(r.Upper, 0o755), os.Mkdir(r.Work, 0o700)); err != nil {
		return result{}, err
	}
	if err := r.runPrepared(ctx, st); err != nil {
		return result{}, err
	}
	if err := r.removeMountPoints(); err != nil {
		return result{}, err
	}
	if entries, err := os.ReadDir(r.Upper); err != nil || len(entries) == 0 {
		return r.noLayer(), err
	}
	var files inputs.List
	ran, err := r.addLayer(ctx, func(w io.Writer) (err error) {
		files, err = r.pack(ctx, w)
		_ = inroot.RemoveAll(r.Upper) // Now, or the store's sync would write it to disk beside the layer.
		return err
	})
	if err == nil {
		r.cache.putList(listArea, ran.diffID.Hex, files)
	}
	return ran, err
}

func (r *running) runPrepared(ctx context.Context, st *step) error {
	defer func() {
		for _, held := range r.release {
			_ = held.Close()
		}
	}()
	for _, prepare := range r.prepare {
		if err := prepare(); err != nil {
			return err
		}
	}
	log := newLog(r.Secrets, func(line string) { st.tell(Output, line) })
	defer log.flush()
	r.Output = log
	return r.backend.Run(ctx, r.Command)
}

// removeMountPoints takes out of the layer the empty files and directories
// that were made only to be mounted on.
func (r *running) removeMountPoints() error {
	targets := []string{"/etc/hostname", "/etc/hosts", "/etc/resolv.conf"}
	for _, m := range r.Mounts {
		targets = append(targets, m.Target)
	}
	files := r.files()
	var made []string
	for _, target := range targets {
		name, err := files.Resolve(target)
		for ; err == nil && name != "/"; name = path.Dir(name) {
			if n, err := files.Lookup(name); err != nil || n != nil {
				break
			}
			made = append(made, name)
		}
	}
	upper, err := os.OpenRoot(r.Upper)
	if err != nil {
		return err
	}
	defer upper.Close()
	slices.Sort(made)
	for _, name := range slices.Backward(slices.Compact(made)) {
		if info, err := upper.Lstat(name[1:]); err == nil && (info.IsDir() || info.Mode().IsRegular() && info.Size() == 0) {
			_ = upper.Remove(name[1:]) // A directory stays if the step put something in it.
		}
	}
	return nil
}

// pack writes the upper directory as a layer, with no time after the epoch, and lists it.
func (r *running) pack(ctx context.Context, w io.Writer) (files inputs.List, err error) {
	archive := tar.NewWriter(w)
	err = tartree.Pipe(func(w io.Writer) error {
		buffered := bufio.NewWriterSize(w, 128<<10)
		return errors.Join(tartree.PackLayer(ctx, buffered, r.Upper, nil), buffered.Flush())
	}, func(packed io.Reader) (err error) {
		files, err = inputs.OfLayer(packed, func(header *tar.Header) (io.Writer, error) {
			if r.epoch != nil && header.ModTime.After(*r.epoch) {
				header.ModTime = *r.epoch
			}
			return archive, archive.WriteHeader(header)
		})
		return err
	})
	return files, errors.Join(err, archive.Close())
}
