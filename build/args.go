package build

import (
	"cmp"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/shell"

	"yoq/internal/arch"
)

const epochArg = "SOURCE_DATE_EPOCH"

// isProxyArg reports whether RUN gets an argument without an ARG. It is then
// no part of the cache key.
func isProxyArg(name string) bool {
	return slices.Contains([]string{"http_proxy", "https_proxy", "ftp_proxy", "no_proxy", "all_proxy"}, strings.ToLower(name))
}

// variables are what $NAME expands to.
type variables map[string]string

func (v variables) Get(name string) (string, bool) {
	value, ok := v[name]
	return value, ok
}

func (v variables) Keys() []string { return slices.Sorted(maps.Keys(v)) }

func (f *file) expander(v variables) instructions.SingleWordExpander {
	return func(word string) (string, error) {
		expanded, _, err := shell.NewLex(f.escape).ProcessWord(word, v)
		return expanded, err
	}
}

// heredocExpander leaves quotes as they are.
func heredocExpander(v variables) instructions.SingleWordExpander {
	return func(text string) (string, error) {
		lex := shell.NewLex('\\')
		lex.SkipProcessQuotes = true
		expanded, _, err := lex.ProcessWord(text, v)
		return expanded, err
	}
}

// parsePlatform takes the spellings that Docker does, such as "linux/x86_64" and "arm64".
func parsePlatform(text string) (v1.Platform, error) {
	text = strings.ToLower(cmp.Or(text, runtime.GOARCH))
	if !strings.Contains(text, "/") {
		text = "linux/" + text
	}
	p, err := v1.ParsePlatform(text)
	if err != nil || p.OS != "linux" || p.Architecture == "" || strings.Contains(text, ",") {
		return v1.Platform{}, fmt.Errorf("bad platform %q; write one, such as linux/arm64", text)
	}
	p.Architecture, p.Variant = arch.Normalize(p.Architecture, p.Variant)
	if p.Architecture == "arm" {
		p.Variant = cmp.Or(p.Variant, "v7") // TARGETVARIANT has it.
	}
	return *p, nil
}

// normalizePlatform leaves "" alone, which accepts a local image of any platform.
func normalizePlatform(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	p, err := parsePlatform(text)
	return p.String(), err
}

// setGlobals evaluates the automatic arguments and those before the first FROM.
func (b *builder) setGlobals(target int) error {
	b.globals = map[string]string{"TARGETSTAGE": cmp.Or(b.file.stages[target].Name, "default")}
	for prefix, platform := range map[string]string{"BUILD": "", "TARGET": b.Platform} {
		p, err := parsePlatform(platform)
		if err != nil {
			return err
		}
		parts := map[string]string{"PLATFORM": p.String(), "OS": p.OS, "OSVERSION": "", "ARCH": p.Architecture, "VARIANT": p.Variant}
		for name, value := range parts {
			b.globals[prefix+name] = cmp.Or(b.Args[prefix+name], value)
		}
	}
	for _, command := range b.file.args {
		for _, arg := range command.Args {
			if err := b.declare(b.globals, arg, b.globals); err != nil {
				return b.file.errorAt(command.Location(), err)
			}
		}
	}
	if text := cmp.Or(b.Args[epochArg], b.globals[epochArg]); text != "" {
		seconds, err := strconv.ParseUint(text, 10, 33) // what a tar header holds
		if err != nil {
			return fmt.Errorf("%s is %q; set it to a time in Unix seconds", epochArg, text)
		}
		b.epoch = new(time.Unix(int64(seconds), 0).UTC())
	}
	return nil
}

// declare gives an ARG its value in scope: the user's, else its default, else the global one.
func (b *builder) declare(scope map[string]string, arg instructions.KeyValuePairOptional, visible variables) error {
	value, set := b.Args[arg.Key]
	if !set && arg.Value != nil {
		var err error
		if value, err = b.file.expander(visible)(*arg.Value); err != nil {
			return err
		}
		set = true
	}
	if !set {
		value, set = b.globals[arg.Key]
	}
	if set {
		scope[arg.Key] = value
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.declared[arg.Key] = true
	return nil
}

// warnOfUnusedArgs catches a misspelt --build-arg.
func (b *builder) warnOfUnusedArgs() {
	for _, stage := range b.file.stages { // also those that were skipped
		for _, command := range stage.Commands {
			if args, ok := command.(*instructions.ArgCommand); ok {
				for _, arg := range args.Args {
					b.declared[arg.Key] = true
				}
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(b.Args)) {
		_, global := b.globals[name]
		predefined := isProxyArg(name) || name == epochArg || strings.HasPrefix(name, "BUILDKIT_")
		if !global && !predefined && !b.declared[name] {
			b.warn(fmt.Sprintf("the build argument %s has no effect; declare it with ARG", name))
		}
	}
}
