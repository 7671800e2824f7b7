package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func manual(t *testing.T) map[string]string {
	paths, err := filepath.Glob("../../docs/*.md")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no pages: %v", err)
	}
	pages := map[string]string{}
	for _, path := range append(paths, "../../README.md", "../../CONTRIBUTING.md") {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		pages[filepath.Base(path)] = string(text)
	}
	return pages
}

// TestManualNamesRealCommands covers those in running text too. The scripts called docs_* run the examples.
func TestManualNamesRealCommands(t *testing.T) {
	invocation := regexp.MustCompile("(?m)(?:^\\$ |^|`|\\$\\(|sudo )yoq ([^`#|&)\n]*)")
	fence := regexp.MustCompile("(?s)```.*?```|`[^`]+`")
	root := newRootCommand()
	root.InitDefaultCompletionCmd()
	for name, page := range manual(t) {
		for _, match := range invocation.FindAllStringSubmatch(strings.Join(fence.FindAllString(page, -1), "\n"), -1) {
			if word := unknownWord(root, strings.Fields(match[1])); word != "" {
				t.Errorf("%s: yoq %s: there is no %s", name, match[1], word)
			}
		}
	}
}

func unknownWord(cmd *cobra.Command, words []string) string {
	for i := 0; i < len(words); i++ {
		word := strings.Trim(words[i], "[]")
		name, _, hasValue := strings.Cut(strings.TrimLeft(word, "-"), "=")
		var flag *pflag.Flag
		switch cmd.InitDefaultHelpFlag(); {
		case word == "--":
			return ""
		case strings.HasPrefix(word, "--"):
			flag = cmd.Flag(name)
		case strings.HasPrefix(word, "-") && name != "":
			flag = cmd.Flags().ShorthandLookup(name[len(name)-1:])
		case cmd.HasSubCommands():
			if sub, rest, _ := cmd.Find([]string{word}); len(rest) == 0 {
				cmd = sub
			} else if word != strings.ToUpper(word) && cmd.ValidateArgs(rest) != nil {
				return word
			}
			continue
		case cmd.Name() == "run" || cmd.Name() == "exec":
			return "" // The rest is the container's.
		default:
			continue
		}
		if flag == nil {
			return word
		} else if flag.NoOptDefVal == "" && !hasValue {
			i++
		}
	}
	return ""
}
