package e2e

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"yoq/test/testhost"
)

// In these, each @ stands for a path and each # for a digit.
var (
	randomPaths = []string{"a", "a", "b", "d", "d/x", "d/y", "d/e", "d/e/z", "l", "l/x"}
	randomEdits = []string{
		"echo # >@", "echo # >@", "echo # >>@", "rm -rf @", "rm -f @; mkdir -p @", "touch @", "chmod 7#5 @", "mv @ @", "ln -f @ @",
		"ln -sfn @ l", "cp @ copy; mv copy @", "echo @ >.dockerignore",
	}
	randomInstructions = []string{
		"COPY . /w/", "COPY [a] /w/@", "COPY * /w/d/", "COPY --chown=# --chmod=75# [ab] /w/", "COPY --link . /w/d", "COPY [a] /etc/motd",
		"ENV V=#", "LABEL l=#", "USER 0:#", "RUN --mount=target=/m cat /m/@ >mounted; true",
	}
	// A directory's link count, size and order are left out: they show only how layers are stacked.
	randomCommands = []string{
		"cat @", "cat @", "test -e @", "test -d @", "stat -c '%N %a %u %g' @", "test @ -ef @", "readlink @",
		"find @ -prune -type f -exec stat -c '%s %h' {} +",
		"ls @", "echo *", "echo @/*", "cat d/*", "find . | sort", "cd @ && pwd -P", "cat /etc/motd", "echo /etc/*", "id",
		"echo # >@", "echo # >>@", "set -C; echo # >@", "rm @", "rm -rf @", "rm -rf @; mkdir @", "rmdir @", "mkdir -p @", "mv @ @", "cp -a @ @",
		"ln @ @", "ln -sfn @ @", "chmod 7#0 @", "chmod g+s @", "chown -h #:# @", "touch @", "rm /etc/group", "echo # >/etc/motd", "chmod 75# /etc",
	}
)

// A dice fills in those templates.
type dice struct{ *rand.Rand }

func (d dice) pick(choices []string) string { return choices[d.IntN(len(choices))] }

func (d dice) fill(templates []string) string {
	return regexp.MustCompile(`[@#]`).ReplaceAllStringFunc(d.pick(templates), func(mark string) string {
		if mark == "#" {
			return fmt.Sprint(d.IntN(3))
		}
		return d.pick(randomPaths)
	})
}

// instruction has each RUN write down what it saw, so a stale hit shows in the files.
func (d dice) instruction() string {
	if d.IntN(4) == 0 {
		return d.fill(randomInstructions)
	}
	return fmt.Sprintf("RUN (%s; echo $?; %s; echo $? $V) >/seen%d 2>/dev/null", d.fill(randomCommands), d.fill(randomCommands), d.IntN(9))
}

// listing describes an archive's files, less their times.
func listing(t *testing.T, archive string) []string {
	var lines []string
	for r := tar.NewReader(strings.NewReader(archive)); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return lines
		}
		check(t, err)
		content, err := io.ReadAll(io.LimitReader(r, 4096))
		check(t, err)
		lines = append(lines, fmt.Sprintf("%s %c %o %d:%d %s %q", h.Name, h.Typeflag, h.Mode, h.Uid, h.Gid, h.Linkname, content))
	}
}

var hitAfterMiss = regexp.MustCompile(`(?s)cache miss.*\] RUN [^\n]*\n#\d+ CACHED`)

// TestCachedBuildsEqualFreshOnes edits a context and a Dockerfile at random. YOQ_TEST_BUILDS and
// YOQ_TEST_SEED choose how often and how. The fresh builds are not traced, and have a cache of their own.
func TestCachedBuildsEqualFreshOnes(t *testing.T) {
	rounds, seed := numberFromEnv(t, "YOQ_TEST_BUILDS", 240)/2, numberFromEnv(t, "YOQ_TEST_SEED", 1)
	config := testhost.Config{Offline: true, Timeout: 6*testhost.Patience + time.Duration(rounds)*5*time.Second}
	testhost.Both(t, config, func(t *testing.T, h *testhost.Host) {
		d := dice{rand.New(rand.NewPCG(uint64(seed), uint64(h.UID())))}
		var lines []string
		hits, failures := 0, 0
		for round := range rounds {
			edit := d.fill(randomEdits) + "; true"
			switch i, j := d.IntN(3), d.IntN(3); {
			case round%10 == 0 || lines == nil:
				edit = "find . -mindepth 1 -delete; mkdir -p d/e; echo >a; echo >d/x; ln -s d l"
				lines = []string{d.instruction(), d.instruction(), d.instruction()}
			case d.IntN(4) == 0:
				lines[i], lines[j] = lines[j], lines[i]
			case d.IntN(4) == 0:
				lines[i] = d.instruction()
			}
			h.Output(h.Command("sh", "-c", "mkdir -p ctx; cd ctx; "+edit))
			dockerfile := "FROM " + testhost.Busybox + "\nWORKDIR /w\nCOPY . .\n" + strings.Join(lines, "\n") + "\n"
			check(t, os.WriteFile(filepath.Join(h.Work, "Dockerfile"), []byte(dockerfile), 0o644))

			args := []string{"build", "--network", "none", "-f", "Dockerfile", "-o", "-", "ctx"}
			reference := h.Command("yoq", append(args, "--no-cache", "--cache=strict")...)
			reference.Env = append(reference.Env, "YOQ_HOME="+filepath.Join(h.Work, "reference"))
			cached, fresh := h.Try(h.Command("yoq", args...)), h.Try(reference)
			if a, b := listing(t, cached.Stdout), listing(t, fresh.Stdout); cached.Status != fresh.Status || !slices.Equal(a, b) {
				differing := slices.DeleteFunc(slices.Concat(a, b), func(line string) bool { return slices.Contains(a, line) && slices.Contains(b, line) })
				t.Fatalf("in round %d, after %q, these differ:\n%s\ncached:\n%s\nfresh:\n%s", round, edit, strings.Join(differing, "\n"), cached.Stderr, fresh.Stderr)
			} else if strings.Contains(cached.Stderr, "cannot trace") {
				t.Fatal(cached.Stderr)
			}
			if cached.Status != 0 { // A COPY has met a file where it wants a directory.
				lines, failures = nil, failures+1
			} else if hitAfterMiss.MatchString(cached.Stderr) {
				hits++
			}
		}
		if t.Logf("of %d builds, %d reused a RUN after a miss, and %d failed either way", rounds, hits, failures); hits < rounds/10 || failures > rounds/4 {
			t.Error("that shows too little")
		}
	})
}
