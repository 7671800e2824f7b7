// Package manpage writes a tree of commands as man pages. cobra's own generator
// would add a Markdown parser to the start of every command.
package manpage

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

// WriteTree writes a page of section 1 into dir, for cmd and each that is beneath it.
func WriteTree(dir string, cmd *cobra.Command) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, sub := range cmd.Commands() {
		if !sub.IsAvailableCommand() {
			continue
		}
		if err := WriteTree(dir, sub); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(dir, name(cmd)+".1"), []byte(page(cmd, date())), 0o644)
}

// date follows SOURCE_DATE_EPOCH, so that a package can be reproduced.
func date() time.Time {
	var seconds int64
	if _, err := fmt.Sscan(os.Getenv("SOURCE_DATE_EPOCH"), &seconds); err != nil {
		return time.Now()
	}
	return time.Unix(seconds, 0).UTC()
}

func name(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

// escape keeps text from being read as roff, or set with typographic hyphens and quotes.
func escape(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "\n", "\n\\&").Replace(strings.TrimRight(text, "\n"))
}

func page(cmd *cobra.Command, made time.Time) string {
	var p strings.Builder
	section := func(title, body string) {
		if body != "" {
			fmt.Fprintf(&p, ".SH %s\n%s\n", title, strings.TrimRight(body, "\n"))
		}
	}
	verbatim := func(text string) string {
		if text == "" {
			return ""
		}
		return ".nf\n" + escape(text) + "\n.fi"
	}
	root := cmd.Root()
	fmt.Fprintf(&p, ".TH %s 1 %s \"%s %s\"\n", strings.ToUpper(name(cmd)), made.Format(time.DateOnly), root.Name(), root.Version)
	section("NAME", name(cmd)+` \- `+escape(cmd.Short))
	section("SYNOPSIS", escape(cmd.UseLine()))
	section("DESCRIPTION", verbatim(cmd.Long))
	section("OPTIONS", options(cmd))
	section("EXAMPLES", verbatim(cmd.Example))

	var commands strings.Builder
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			fmt.Fprintf(&commands, ".TP\n.BR %s (1)\n%s\n", name(sub), escape(sub.Short))
		}
	}
	section("COMMANDS", commands.String())
	if cmd.HasParent() {
		section("SEE ALSO", ".BR "+name(cmd.Parent())+" (1)")
	} else {
		section("SEE ALSO", "The manual is in share/doc/"+root.Name()+", beneath the same prefix as this page.")
	}
	return p.String()
}

// options takes apart what --help prints, where two or more spaces follow each flag.
func options(cmd *cobra.Command) string {
	var list strings.Builder
	for line := range strings.Lines(cmd.LocalFlags().FlagUsages() + cmd.InheritedFlags().FlagUsages()) {
		if flag, usage, _ := strings.Cut(strings.TrimSpace(line), "  "); strings.HasPrefix(flag, "-") {
			fmt.Fprintf(&list, ".TP\n\\fB%s\\fR\n%s\n", escape(flag), escape(strings.TrimSpace(usage)))
		} else {
			fmt.Fprintln(&list, escape(strings.TrimSpace(line)))
		}
	}
	return list.String()
}
