package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"yoq/test/promised"
)

func walk(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		walk(sub, visit)
	}
}

func TestCommandsAndFlagsAreListed(t *testing.T) {
	var lines []string
	root := newRootCommand()
	root.InitDefaultCompletionCmd()
	walk(root, func(cmd *cobra.Command) {
		lines = append(lines, cmd.CommandPath())
		for _, alias := range cmd.Aliases {
			lines = append(lines, cmd.Parent().CommandPath()+" "+alias+" = "+cmd.Name())
		}
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			value := " VALUE"
			if f.NoOptDefVal != "" {
				value = ""
			}
			if lines = append(lines, fmt.Sprint(cmd.CommandPath(), " --", f.Name, value)); f.Shorthand != "" {
				lines = append(lines, fmt.Sprint(cmd.CommandPath(), " -", f.Shorthand, " = --", f.Name))
			}
		})
	})
	promised.Check(t, "testdata/commands.txt", lines)
}

func TestQuickRootsHaveTheSameCommands(t *testing.T) {
	for _, whole := range newRootCommand().Commands() {
		quick, _, err := rootFor([]string{whole.Name()}).Find([]string{whole.Name()})
		if err != nil || quick.UsageString() != whole.UsageString() || !strings.HasPrefix(quick.CommandPath(), "yoq ") {
			t.Errorf("%s differs: %v", whole.Name(), err)
		}
	}
}
