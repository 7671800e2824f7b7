package build

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"yoq/internal/container"
)

// stage is one stage while it is built.
type stage struct {
	*builder
	*snapshot
	index  int
	ownCmd bool // CMD was set here, not inherited
}

func (b *builder) buildStage(ctx context.Context, index int) (*snapshot, error) {
	definition := b.file.stages[index]
	name := cmp.Or(definition.Name, strconv.Itoa(index))
	s := &stage{builder: b, index: index}
	s.prefetch(definition.Commands)
	triggers, err := s.start(ctx, definition)
	if err != nil {
		return nil, b.file.errorAt(definition.Location, err)
	}
	s.prefetch(triggers)

	commands, seen := slices.Concat(triggers, definition.Commands), map[string]int{}
	for i, command := range commands {
		text := withoutPasswords(fmt.Sprint(command))
		seen[text]++
		title := fmt.Sprintf("[%d/%d] %s", i+1, len(commands), text)
		if len(b.file.stages) > 1 {
			title = "[" + name + " " + title[1:]
		}
		layers := len(s.layers)
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		err := b.step(fmt.Sprintf("%q %q %q %d", b.Context, name, text, seen[text]), title, func(st *step) error {
			return s.apply(ctx, st, command)
		})
		if err != nil {
			return nil, b.file.errorAt(command.Location(), fmt.Errorf("%s: %w", strings.ToUpper(command.Name()), err))
		}
		s.config.History = append(s.config.History, ocispec.History{
			Created: cmp.Or(b.epoch, s.config.Created), CreatedBy: text, EmptyLayer: len(s.layers) == layers,
		})
	}
	return s.snapshot, nil
}

var urlPassword = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`(://[^/\s:@]*):[^/\s@]+@`) })

// withoutPasswords keeps a URL's password out of the log and the history.
func withoutPasswords(text string) string { return urlPassword().ReplaceAllString(text, "$1:****@") }

// start does the stage's FROM, and returns the ONBUILD instructions that this triggers.
func (s *stage) start(ctx context.Context, definition instructions.Stage) ([]instructions.Command, error) {
	expand := s.file.expander(s.globals)
	name, nameErr := expand(definition.BaseName)
	platform, platformErr := expand(definition.Platform)
	err := errors.Join(nameErr, platformErr)
	if err != nil {
		return nil, err
	}
	if name == "" {
		return nil, fmt.Errorf("FROM %s names nothing; declare its ARG before the first FROM, and give it a value", definition.BaseName)
	}
	if platform, err = normalizePlatform(cmp.Or(platform, s.Platform)); err != nil {
		return nil, err
	}
	base, err := s.snapshotNamed(ctx, name, platform)
	if err == nil {
		s.snapshot, err = base.clone()
	}
	if err != nil {
		return nil, fmt.Errorf("FROM %s: %w", name, err)
	}
	if _, ok := s.variables()["PATH"]; !ok {
		s.config.Config.Env = append(s.config.Config.Env, container.DefaultPath)
	}

	var triggers []instructions.Command
	for _, text := range s.config.Config.OnBuild {
		node, err := parseInstruction(text, definition.Location[0].Start.Line)
		var command instructions.Command
		if err == nil {
			command, err = instructions.ParseCommand(node)
		}
		if err != nil {
			return nil, fmt.Errorf("the base image's ONBUILD %s: %w", text, err)
		}
		triggers = append(triggers, command)
	}
	s.config.Config.OnBuild = nil
	return triggers, nil
}

// prefetch starts on the stages that commands will read, so that they run beside this one.
func (s *stage) prefetch(commands []instructions.Command) {
	for _, command := range commands {
		var names []string
		switch c := command.(type) {
		case *instructions.CopyCommand:
			names = []string{c.From}
		case addFrom:
			names = []string{c.from}
		case *instructions.RunCommand:
			for _, m := range instructions.GetMounts(c) {
				names = append(names, m.From)
			}
		}
		for _, name := range names {
			if i, ok := s.stageNamed(name, true); ok && i < s.index {
				s.running.Go(func() { _, _ = s.stages[i]() })
			}
		}
	}
}

// variables are the arguments and the environment, which wins.
func (s *stage) variables() variables {
	v := variables(maps.Clone(s.args))
	for _, variable := range s.config.Config.Env {
		name, value, _ := strings.Cut(variable, "=")
		v[name] = value
	}
	return v
}

func (s *stage) apply(ctx context.Context, st *step, command instructions.Command) error {
	if args, ok := command.(*instructions.ArgCommand); ok { // Each sees the one before.
		for _, arg := range args.Args {
			if err := s.declare(s.args, arg, s.variables()); err != nil {
				return err
			}
		}
		return nil
	}
	if c, ok := command.(instructions.SupportsSingleWordExpansion); ok {
		if err := c.Expand(s.file.expander(s.variables())); err != nil {
			return err
		}
	}
	if c, ok := command.(instructions.SupportsSingleWordExpansionRaw); ok {
		if err := c.ExpandRaw(heredocExpander(s.variables())); err != nil {
			return err
		}
	}
	switch c := command.(type) {
	case *instructions.RunCommand:
		return s.run(ctx, st, c)
	case *instructions.CopyCommand:
		return s.copy(ctx, st, c)
	case *instructions.AddCommand:
		return s.add(ctx, st, c, "")
	case addFrom:
		return s.add(ctx, st, c.AddCommand, c.from)
	case *instructions.WorkdirCommand:
		return s.workdir(ctx, st, c.Path)
	}
	return s.configure(command)
}
