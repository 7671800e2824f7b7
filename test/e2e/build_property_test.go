package e2e

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"yoq/test/testhost"
)

// Each RUN writes down what it saw, so a stale hit shows in the files.
var (
	randomInstructions = []string{
		"COPY a /w/", "COPY b /w/a", "COPY d /w/d", "COPY * /w/all/", "COPY --chown=5 --chmod=600 b /w/", "COPY --link d /w/d",
		"ENV V=1", "ENV V=2", "LABEL l=1", "WORKDIR /w/d", "WORKDIR /w", "USER 0:7",
		"RUN rm -rf /w/d", "RUN rm -rf /w/d && mkdir -p /w/d", "RUN rm -f /w/a /etc/group", "RUN ln -f /w/a /w/b; true",
		"RUN rm -rf /w/all; ln -s d /w/all; true", "RUN --mount=target=/m cat /m/a >>/mounted; true",
		observe, observe, observe,
	}
	randomEdits = []string{
		"echo $0 >a", "echo $0 >b", "echo $0 >d/$0", "rm -f d/[0-9]", "touch a b d", "chmod 6$0$0 b", "chmod 7$0$0 d",
		"ln -f a d/x", "rm -f d/x; cp a d/x", "ln -sfn $0 d/link", "echo d/$0 >.dockerignore", "true",
	}
)

// A directory's link count is left out: overlayfs gives 1 for one that spans layers.
const observe = `RUN (echo $V $PWD $(id -g); ls /etc; find /w | sort | xargs stat -c '%N %a %u'; find /w -type f -links +1 | sort; find /w -type f | sort | xargs cat) 2>&1 | md5sum >>/seen`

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

// TestCachedBuildsEqualFreshOnes edits a context and a Dockerfile at random.
// YOQ_TEST_BUILDS and YOQ_TEST_SEED choose how often and how.
func TestCachedBuildsEqualFreshOnes(t *testing.T) {
	rounds, seed := numberFromEnv(t, "YOQ_TEST_BUILDS", 6), numberFromEnv(t, "YOQ_TEST_SEED", 1)
	config := testhost.Config{Timeout: 6*testhost.Patience + time.Duration(rounds)*10*time.Second}
	testhost.Both(t, config, func(t *testing.T, h *testhost.Host) {
		random := rand.New(rand.NewPCG(uint64(seed), uint64(h.UID())))
		pick := func(choices []string) string { return choices[random.IntN(len(choices))] }
		h.Output(h.Command("sh", "-c", "mkdir -p ctx/d; touch ctx/a ctx/b"))
		lines, hits := []string{"COPY a /w/", "COPY d /w/d", pick(randomInstructions), pick(randomInstructions)}, 0
		for range rounds {
			switch i, j := random.IntN(len(lines)), random.IntN(len(lines)); random.IntN(4) {
			case 0:
				lines[i], lines[j] = lines[j], lines[i]
			case 1:
				lines[i] = pick(randomInstructions)
			case 2:
				lines = slices.Insert(lines[len(lines)/8:], min(i, len(lines)-1), pick(randomInstructions))
			}
			edit := pick(randomEdits)
			h.Output(h.Command("sh", "-c", "cd ctx; "+edit, fmt.Sprint(random.IntN(3))))
			dockerfile := "FROM " + testhost.Busybox + "\n" + strings.Join(lines, "\n") + "\n" + observe + "\n"
			check(t, os.WriteFile(filepath.Join(h.Work, "Dockerfile"), []byte(dockerfile), 0o644))

			args := []string{"build", "--network", "none", "-f", "Dockerfile", "-o", "-", "ctx"}
			cached, fresh := h.Try(h.Command("yoq", args...)), h.Try(h.Command("yoq", append(args, "--no-cache")...))
			if a, b := listing(t, cached.Stdout), listing(t, fresh.Stdout); cached.Status != fresh.Status || !slices.Equal(a, b) {
				differing := slices.DeleteFunc(slices.Concat(a, b), func(line string) bool { return slices.Contains(a, line) && slices.Contains(b, line) })
				t.Fatalf("after %q, these differ:\n%s\ncached:\n%s\nfresh:\n%s", edit, strings.Join(differing, "\n"), cached.Stderr, fresh.Stderr)
			}
			hits += strings.Count(cached.Stderr, "CACHED")
		}
		if hits == 0 {
			t.Error("the cache was never used")
		}
	})
}
