//go:build bench

package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

const twelveSteps = "FROM " + testhost.Python + `
ARG VERSION=1
ENV PYTHONUNBUFFERED=1
WORKDIR /app
COPY requirements.txt .
RUN python3 -c 'print(sorted(open("requirements.txt")))' >requirements.lock
COPY src src
RUN python3 -m compileall -q src/p0
RUN find src -name '*.py' | wc -l >count
COPY main.py .
RUN python3 main.py
LABEL version=$VERSION
CMD ["python3", "main.py"]
`

// project writes a context with so many modules of about 2 kB, and returns its directory.
func project(t *testing.T, h *testhost.Host, files int) string {
	dir, random := filepath.Join(h.Work, fmt.Sprint("project", files)), rand.New(rand.NewPCG(1, 1))
	write := func(name string, content []byte) {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
		check(t, os.WriteFile(filepath.Join(dir, name), content, 0o644))
	}
	for name, content := range map[string]string{"Dockerfile": twelveSteps, "requirements.txt": "one\ntwo\n", "main.py": "print('hello')\n"} {
		write(name, []byte(content))
	}
	for i := range files {
		var module []byte
		for range 40 {
			module = fmt.Appendf(module, "def f%d(x):\n    return x * %d\n\n", random.Uint32(), random.Uint32())
		}
		write(fmt.Sprintf("src/p%d/m%d.py", i/50, i), module)
	}
	return dir
}

func compareBuilds(t *testing.T, h *testhost.Host, cold bool) (ours, theirs samples) {
	peer, dir := newPodman(t, h), project(t, h, 2000)
	h.Yoq("pull", testhost.Python)
	peer.do("pull", testhost.Python)
	yoq := func() { h.Yoq("build", "-t", "app", dir) }
	buildah := func() { peer.call("buildah", "bud", "--layers", "--isolation", "chroot", "-t", "app", dir) }
	if !cold {
		yoq()
		buildah()
	}
	for range 7 {
		unix.Sync() // Neither is to flush what the other wrote.
		ours.time(yoq)
		unix.Sync()
		theirs.time(buildah)
		if cold {
			h.Yoq("rmi", "app")
			h.Yoq("builder", "prune", "-f")
			peer.do("rmi", "app") // with the images of its steps
		}
	}
	return ours, theirs
}

func TestBuildCold(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		ours, theirs := compareBuilds(t, h, true)
		reportAgainst(t, "buildah", ours, theirs, 5)
	})
}

func TestBuildUnchanged(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		ours, theirs := compareBuilds(t, h, false)
		reportAgainst(t, "buildah", ours, theirs, 10)
	})
}

// TestBuildTenfold compares cold builds of 20,000 files and of 2,000.
func TestBuildTenfold(t *testing.T) {
	testhost.Run(t, benchHost, func(t *testing.T, h *testhost.Host) {
		h.Yoq("pull", testhost.Python)
		measure := func(files int) (times samples, peak float64) {
			dir := project(t, h, files)
			for range 3 {
				cmd := h.Command("yoq", "build", "-t", "app", dir)
				unix.Sync()
				times.time(func() { h.Output(cmd) })
				peak = max(peak, float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024)
				h.Yoq("rmi", "app")
				h.Yoq("builder", "prune", "-f")
			}
			return times, peak
		}
		small, smallPeak := measure(2000)
		large, largePeak := measure(20000)
		report(t, row{large.String(), "a tenth " + small.String(), large.over(small), "at most 10x", large.over(small) > 10})
		growth := largePeak / smallPeak
		report(t, row{fmt.Sprintf("%.0f MiB", largePeak), fmt.Sprintf("a tenth %.0f MiB", smallPeak), growth, "at most 1.5x", growth > 1.5})
	})
}
