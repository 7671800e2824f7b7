package build

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"

	"yoq/build/internal/inputs"
	"yoq/build/internal/observed"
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
	key := ran.key
	if ran.Trace != "" && !s.StrictCache {
		key = ran.Trace.key() // It is the same by whichever key the step is found.
	}
	for _, id := range r.feeds {
		set(&s.fed, id, key)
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
		if strings.HasPrefix(script, "#!") {
			r.Args = []string{r.addScript(script)}
			return
		}
		words = []string{script}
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
