package view

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"text/template"
)

// JSON writes v as one document.
func JSON[T any](w io.Writer, v T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}

func newTable(w io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(w, 0, 8, 3, ' ', 0) }

// Table writes rows in columns.
func Table(w io.Writer, rows [][]string) error {
	table := newTable(w)
	for _, row := range rows {
		if _, err := fmt.Fprintln(table, strings.Join(Map(row, Printable), "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
}

func writeLines(w io.Writer, lines []string) error {
	for _, line := range lines {
		if _, err := fmt.Fprintln(w, Printable(line)); err != nil {
			return err
		}
	}
	return nil
}

func templateFunctions() template.FuncMap {
	return template.FuncMap{
		"json": func(v any) (string, error) { // A template may pass anything.
			text, err := json.Marshal(v)
			return string(text), err
		},
		"join": strings.Join, "split": strings.Split, "lower": strings.ToLower, "upper": strings.ToUpper,
	}
}

// Format writes each item through a Go template, as Docker's --format does:
// "json" gives a line of JSON for each, and a leading "table" gives columns,
// headed by the same template applied to header.
func Format[T any](w io.Writer, format string, header *T, items []T) error {
	if format == "json" {
		format = "{{json .}}"
	}
	format, isTable := strings.CutPrefix(format, "table ")
	t, err := template.New("--format").Funcs(templateFunctions()).Parse(strings.NewReplacer(`\t`, "\t", `\n`, "\n").Replace(format) + "\n")
	if err != nil {
		return err
	}
	if isTable && header != nil {
		items = append([]T{*header}, items...)
	}
	var text bytes.Buffer // so that a bad field prints nothing but its error
	for _, item := range items {
		if err := t.Execute(&text, item); err != nil {
			return fmt.Errorf("%w; --format json shows the fields", err)
		}
	}
	if !isTable {
		_, err = text.WriteTo(w)
		return err
	}
	table := newTable(w)
	if _, err := text.WriteTo(table); err != nil {
		return err
	}
	return table.Flush()
}

// A Listing prints rows as a table or as JSON.
type Listing[T any] struct {
	header []string
	cells  func(T) []string
}

// Print prints rows.
func (l Listing[T]) Print(w io.Writer, json bool, rows []T) error {
	if json {
		return JSON(w, orEmpty(rows))
	}
	return Table(w, slices.Insert(Map(rows, l.cells), 0, l.header))
}
