package build

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/patternmatcher/ignorefile"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"yoq/build/internal/changes"
	"yoq/image"
	"yoq/internal/tree"
)

const imageScheme = "docker-image://"

// namedContext finds a --build-context, also one given for another spelling of an image.
func (b *builder) namedContext(name string) (string, bool) {
	if value, ok := b.Contexts[name]; ok {
		return value, true
	}
	if ref, err := image.ParseReference(name); err == nil {
		for key, value := range b.Contexts {
			if other, err := image.ParseReference(key); err == nil && other == ref {
				return value, true
			}
		}
	}
	return "", false
}

// stageNamed finds a stage that no named context replaces.
func (b *builder) stageNamed(name string, byNumber bool) (int, bool) {
	if _, replaced := b.namedContext(name); replaced || name == "" {
		return 0, false
	}
	if i, err := strconv.Atoi(name); err == nil && byNumber {
		return i, i >= 0
	}
	return instructions.HasStage(b.file.stages, name)
}

// snapshotNamed returns what FROM names: an earlier stage, a named context or an image.
func (s *stage) snapshotNamed(ctx context.Context, name, platform string) (*snapshot, error) {
	if i, ok := s.stageNamed(name, false); ok && i < s.index {
		return s.stages[i]()
	}
	if value, ok := s.namedContext(name); ok {
		if name, ok = strings.CutPrefix(value, imageScheme); !ok {
			return s.snapshotOfDir(ctx, value, platform)
		}
	}
	if name == "scratch" {
		return emptySnapshot(platform)
	}
	return s.sources.get(name+" "+platform, func() (base *snapshot, err error) {
		err = s.step("", "FROM "+name, func(*step) error {
			img, err := s.backend.Image(ctx, name, platform, s.warn)
			if err == nil {
				base, err = snapshotOf(s.lease, img)
			}
			return err
		})
		return base, err
	})
}

func (s *stage) snapshotOfDir(ctx context.Context, dir, platform string) (*snapshot, error) {
	from, err := contextTree(dir, "")
	if err != nil {
		return nil, err
	}
	filled := &stage{builder: s.builder}
	if filled.snapshot, err = emptySnapshot(platform); err != nil {
		return nil, err
	}
	err = s.step(dir, "FROM "+dir, func(st *step) error {
		set := changes.New(tree.Layers())
		if err := set.CopyDir(changes.Copy{From: from}, from.Root(), "/"); err != nil {
			return err
		}
		return filled.commit(ctx, st, set)
	})
	if len(filled.layers) > 0 {
		filled.config.History = append(filled.config.History, ocispec.History{CreatedBy: "COPY . /"})
	}
	return filled.snapshot, err
}

// treeNamed returns the files that a --from names, or with no name the context's.
func (s *stage) treeNamed(ctx context.Context, name string) (*tree.Tree, error) {
	if name == "" {
		return contextTree(s.Context, s.File+".dockerignore")
	}
	if strings.Contains(name, "$") {
		return nil, fmt.Errorf("--from=%s cannot hold a variable; add a stage `FROM %[1]s AS name`, and use its name", name)
	}
	if dir, ok := s.namedContext(name); ok && !strings.HasPrefix(dir, imageScheme) {
		return contextTree(dir, "")
	}
	var from *snapshot
	var err error
	switch i, isStage := s.stageNamed(name, true); {
	case isStage && i >= s.index:
		return nil, fmt.Errorf("stage %s does not come before this one; move it up", name)
	case isStage:
		from, err = s.stages[i]()
	default:
		from, err = s.snapshotNamed(ctx, name, s.Platform)
	}
	if err != nil {
		return nil, err
	}
	for id, key := range from.fed {
		set(&s.fed, id, hashName(s.fed[id]+key))
	}
	return from.files(), nil
}

// contextTree reads a directory's .dockerignore, unless the build file has its own.
func contextTree(dir, preferred string) (*tree.Tree, error) {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("the context %s is not a directory; name one, or an image as %sNAME", dir, imageScheme)
	}
	for _, name := range []string{preferred, filepath.Join(dir, ".dockerignore")} {
		text, err := readText(name)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		lines, err := ignorefile.ReadAll(strings.NewReader(text))
		var ignored *tree.Patterns
		if err == nil {
			ignored, err = tree.Compile(lines)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		return tree.Dir(dir, ignored), nil
	}
	return tree.Dir(dir, nil), nil
}
