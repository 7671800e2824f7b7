package build

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"yoq/build/internal/changes"
	"yoq/build/internal/inputs"
	"yoq/internal/tree"
)

// copying is one COPY or ADD.
type copying struct {
	*changes.Set
	how       changes.Copy
	to        string
	intoDir   bool // whether or not it exists
	fileCount int  // written to a path that is no directory
}

func (s *stage) absolute(name string) string {
	if path.IsAbs(name) {
		return path.Clean(name)
	}
	return path.Join("/", s.config.Config.WorkingDir, name)
}

// copyFlags are those that COPY and ADD share.
type copyFlags struct {
	from, chown, chmod string
	link               bool
	exclude            []string
}

func (s *stage) newCopying(ctx context.Context, paths instructions.SourcesAndDest, flags copyFlags) (_ *copying, err error) {
	onto := s.files()
	if flags.link {
		onto = tree.Layers()
	}
	c := &copying{Set: changes.New(onto), to: s.absolute(paths.DestPath)}
	c.intoDir = paths.DestPath == "" || strings.HasSuffix(paths.DestPath, "/") || path.Base(paths.DestPath) == "."
	if c.how.From, err = s.treeNamed(ctx, flags.from); err != nil {
		return nil, err
	}
	if c.how.Owner, err = parseChown(onto, flags.chown); err != nil {
		return nil, err
	}
	if c.how.Chmod, err = parseChmod(flags.chmod); err != nil {
		return nil, err
	}
	if c.how.Exclude, err = tree.Compile(flags.exclude); err != nil {
		return nil, err
	}
	for _, heredoc := range paths.SourceContents {
		to, err := c.fileDestination(heredoc.Path)
		if err == nil {
			err = c.WriteFile(c.how, heredoc.Data, to)
		}
		if err != nil {
			return nil, err
		}
	}
	return c, nil
}

// fileDestination says where a source that is no directory goes.
func (c *copying) fileDestination(source string) (string, error) {
	_, isDir, err := c.Resolve(c.to)
	if isDir || c.intoDir {
		return path.Join(c.to, path.Base(source)), err
	}
	c.fileCount++
	if c.fileCount > 1 {
		return "", fmt.Errorf("several files would all become %s; end it with a slash to name a directory", c.to)
	}
	return c.to, err
}

// A visitor is passed a source's file, and the name that led to it.
type visitor func(name string, n *tree.Node) error

// each passes visit what a source names, through any symlink. A pattern may match nothing.
func (c *copying) each(source string, visit visitor) error {
	names := []string{path.Join("/", source)}
	if tree.HasWildcard(source) {
		var err error
		if names, err = c.how.From.Glob(source); err != nil {
			return fmt.Errorf("%s: %w", source, err)
		}
	}
	for _, name := range names {
		n, err := c.how.From.Find(name)
		switch {
		case err != nil:
			return err
		case n == nil && tree.HasWildcard(source): // a dangling symlink
			n, err = c.how.From.Lookup(name)
		case n == nil:
			return notFound(c.how.From, source)
		}
		if err == nil && n != nil {
			err = visit(name, n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func notFound(in *tree.Tree, source string) error {
	if in.Layered() {
		return fmt.Errorf("%s is not in that stage or image; its path starts from the root there", source)
	}
	return fmt.Errorf("%s is not in the context; check its spelling, and .dockerignore", source)
}

func (c *copying) copyNode(name string, n *tree.Node) error {
	if n.IsDir() {
		return c.CopyDir(c.how, n, c.to)
	}
	if c.how.Exclude.Match(path.Base(name)) {
		return nil
	}
	to, err := c.fileDestination(name)
	if err != nil {
		return err
	}
	return c.CopyFile(c.how, n, to)
}

// copyWithParents keeps the directories above a source, from its "/./" on.
func (c *copying) copyWithParents(source string) error {
	top, pattern, pivoted := strings.Cut(source, "/./")
	if !pivoted {
		top, pattern = "/", source
	}
	if !tree.HasWildcard(source) {
		if err := c.each(source, func(string, *tree.Node) error { return nil }); err != nil {
			return err
		}
	}
	how := c.how
	if pattern = path.Join("/", pattern)[1:]; pattern != "" {
		var err error
		if how.Only, err = tree.Compile([]string{pattern}); err != nil {
			return err
		}
	}
	return c.each(top, func(_ string, n *tree.Node) error { return c.CopyDir(how, n, c.to) })
}

func (s *stage) copy(ctx context.Context, st *step, command *instructions.CopyCommand) error {
	flags := copyFlags{command.From, command.Chown, command.Chmod, command.Link, command.ExcludePatterns}
	c, err := s.newCopying(ctx, command.SourcesAndDest, flags)
	if err != nil {
		return err
	}
	for _, source := range command.SourcePaths {
		switch {
		case isRemote(source):
			err = fmt.Errorf("%s is not a file; use ADD to fetch it", source)
		case command.Parents:
			err = c.copyWithParents(source)
		default:
			err = c.each(source, c.copyNode)
		}
		if err != nil {
			return err
		}
	}
	return s.commit(ctx, st, c.Set)
}

// workdir makes the directory, for the stage's user.
func (s *stage) workdir(ctx context.Context, st *step, name string) error {
	s.config.Config.WorkingDir = s.absolute(name)
	set := changes.New(s.files())
	dir, exists, err := set.Resolve(s.config.Config.WorkingDir)
	if err != nil || exists {
		return err
	}
	owner, err := parseChown(s.files(), cmp.Or(s.config.Config.User, "0"))
	if err != nil {
		return err
	}
	if err := set.MkdirAll(dir, *owner); err != nil {
		return err
	}
	return s.commit(ctx, st, set)
}

// commit lays a set of changes on the stage. The key is the changes themselves.
func (s *stage) commit(ctx context.Context, st *step, set *changes.Set) error {
	if set.Empty() {
		return nil
	}
	files, err := set.Seal(ctx)
	if err != nil {
		return err
	}
	r, err := st.cachedOr(s.dated(files), s.config.Config.WorkingDir, nil, func() (result, error) {
		return s.addLayer(ctx, func(w io.Writer) error { return set.Write(ctx, w, s.epoch) })
	})
	if err == nil {
		s.push(r, func() (inputs.List, error) { return files, nil })
	}
	return err
}
