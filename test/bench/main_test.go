//go:build bench

// Package bench measures yoq beside a peer, mostly podman with crun, on the same
// test host in the same run. It is built from tests, because a figure has a
// target and needs a host, and is kept out of `go test ./...` by its build tag.
package bench

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"yoq/test/testhost"
)

// Benchmarks run in other processes; this variable names the file that collects their rows.
const reportVariable = "YOQ_BENCH_REPORT"

var benchHost = testhost.Config{Timeout: 15 * time.Minute}

func TestMain(m *testing.M) {
	if testhost.Inside() {
		os.Exit(testhost.Main(m))
	}
	status, err := runAndPrint(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		status = 1
	}
	os.Exit(status)
}

func runAndPrint(m *testing.M) (int, error) {
	rows, err := os.CreateTemp("", "yoq-bench")
	if err != nil {
		return 0, err
	}
	defer os.Remove(rows.Name())
	if err := os.Setenv(reportVariable, rows.Name()); err != nil {
		return 0, err
	}
	status := testhost.Main(m)

	content, err := io.ReadAll(rows)
	if err != nil {
		return 0, err
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "BENCHMARK\tYOQ\tBASELINE\tRATIO\tTARGET")
	for _, line := range slices.Sorted(strings.Lines(string(content))) {
		fmt.Fprint(table, line)
	}
	return status, table.Flush()
}

type row struct {
	yoq, baseline string
	ratio         float64
	target        string
	missed        bool
}

func report(t *testing.T, r row) {
	t.Helper()
	if r.missed {
		t.Errorf("missed the target of %s", r.target)
		r.target += ": MISSED"
	}
	rows, err := os.OpenFile(os.Getenv(reportVariable), os.O_WRONLY|os.O_APPEND, 0)
	check(t, err)
	defer rows.Close()
	ratio := fmt.Sprintf("%.2fx", r.ratio)
	if r.baseline == "" {
		ratio = ""
	}
	_, err = fmt.Fprintf(rows, "%s\t%s\t%s\t%s\t%s\n", t.Name()[len("Test"):], r.yoq, r.baseline, ratio, r.target)
	check(t, err)
}

// samples are the times that one operation took.
type samples []time.Duration

func (s *samples) time(operation func()) {
	start := time.Now()
	operation()
	*s = append(*s, time.Since(start))
}

func (s samples) median() time.Duration { return slices.Sorted(slices.Values(s))[len(s)/2] }

func (s samples) over(other samples) float64 { return float64(s.median()) / float64(other.median()) }

// overEach divides round by round, which cancels changes in the machine's speed that outlast a round.
func (s samples) overEach(other samples) float64 {
	ratios := make(rates, len(s))
	for i := range s {
		ratios[i] = float64(s[i]) / float64(other[i])
	}
	return ratios.median()
}

func (s samples) String() string { return fmt.Sprintf("%.1f ms", s.median().Seconds()*1000) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
