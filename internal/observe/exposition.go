package observe

import (
	"slices"
	"strconv"
	"strings"
)

// PrometheusType is the Content-Type of what [Host.Prometheus] returns.
const PrometheusType = "text/plain; version=0.0.4; charset=utf-8"

// An exposition builds Prometheus's text format. Samples may be added in any
// order: each family's are kept together, as the format demands.
type exposition struct{ families []*family }

type family struct {
	name string
	text []byte
}

// labels are names, each followed by its value. One with no value is left out,
// which to Prometheus is the same.
type labels []string

func (l labels) and(name, value string) labels { return slices.Concat(l, labels{name, value}) }

func (e *exposition) family(name, kind, help string) *family {
	f := &family{name, []byte("# HELP " + name + " " + help + "\n# TYPE " + name + " " + kind + "\n")}
	e.families = append(e.families, f)
	return f
}

func (e *exposition) counter(name, help string) *family { return e.family(name, "counter", help) }
func (e *exposition) gauge(name, help string) *family   { return e.family(name, "gauge", help) }

func (e *exposition) bytes() (text []byte) {
	for _, f := range e.families {
		text = append(text, f.text...)
	}
	return text
}

func (f *family) add(l labels, value float64) { f.addSuffixed("", l, value) }

func (f *family) count(l labels, n uint64) { f.add(l, float64(n)) }

func (f *family) flag(l labels, set bool) {
	if set {
		f.add(l, 1)
	} else {
		f.add(l, 0)
	}
}

// addSuffixed adds a part of a histogram.
func (f *family) addSuffixed(suffix string, l labels, value float64) {
	text := append(f.text, f.name...)
	text = append(text, suffix...)
	separator := byte('{')
	for pair := range slices.Chunk(l, 2) {
		if pair[1] != "" {
			text = append(text, separator)
			text = append(text, pair[0]...)
			text = append(text, '=')
			text = appendQuoted(text, pair[1])
			separator = ','
		}
	}
	if separator == ',' {
		text = append(text, '}')
	}
	text = append(text, ' ')
	text = strconv.AppendFloat(text, value, 'f', -1, 64)
	f.text = append(text, '\n')
}

// appendQuoted differs from [strconv.AppendQuote]: the format has only three escapes.
func appendQuoted(text []byte, value string) []byte {
	text = append(text, '"')
	for _, b := range []byte(strings.ToValidUTF8(value, "\uFFFD")) {
		switch b {
		case '\n':
			text = append(text, `\n`...)
		case '"', '\\':
			text = append(text, '\\', b)
		default:
			text = append(text, b)
		}
	}
	return append(text, '"')
}
