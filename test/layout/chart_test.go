package layout

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// chart draws the rows of a table that have a ratio, as bars from 1x on a logarithmic scale.
func chart(page string) string {
	const top, step, width = 50, 18, 780
	x := func(ratio float64) float64 { return 300 + 76*math.Log2(ratio) }
	rows := regexp.MustCompile("(?m)^\\|(?: `(\\w+)`)? \\| (root|rootless|loader) \\|.*\\| ([\\d.]+)x \\| (?:([\\d.]+)x )?\\|$").FindAllStringSubmatch(page, -1)
	bottom := top + step*len(rows)
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="18">Times as fast as the peer. A black mark is the target, and a red bar misses it.</text>
`, width, bottom+10)
	for ratio := 0.5; x(ratio) < width; ratio *= 2 {
		fmt.Fprintf(&svg, `<path d="M%.0f %dV%d" stroke="#ddd"/><text x="%.0[1]f" y="%[4]d" text-anchor="middle">%[5]gx</text>`+"\n", x(ratio), top, bottom, top-6, ratio)
	}
	for i, row := range rows {
		y, colour := top+step*i, "#3572b0"
		ratio, _ := strconv.ParseFloat(row[3], 64)
		target, _ := strconv.ParseFloat(cmp.Or(row[4], "0"), 64)
		if ratio < target {
			colour = "#c8452c"
		}
		fmt.Fprintf(&svg, `<text x="10" y="%d">%s</text><text x="160" y="%[1]d" fill="#666">%[3]s</text>`, y+13, row[1], row[2])
		fmt.Fprintf(&svg, `<path d="M%.0f %dH%.0f" stroke="%s" stroke-width="11"/>`, x(1), y+9, x(ratio), colour)
		if target > 0 {
			fmt.Fprintf(&svg, `<path d="M%.0f %dv16" stroke="black" stroke-width="2"/>`, x(target), y+1)
		}
		svg.WriteString("\n")
	}
	return svg.String() + "</svg>\n"
}

func TestChartShowsTheTable(t *testing.T) {
	want := chart(read(t, "docs/performance.md"))
	if os.Getenv("YOQ_TEST_UPDATE") != "" {
		if err := os.WriteFile("../../docs/performance.svg", []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if !strings.Contains(want, "WarmRun") || read(t, "docs/performance.svg") != want {
		t.Error("the chart is not that of the table; run the test with YOQ_TEST_UPDATE=1")
	}
}
