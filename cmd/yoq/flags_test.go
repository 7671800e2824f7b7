package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/spf13/pflag"
)

func TestUpHasAllItsAliases(t *testing.T) {
	if err := newUpCommand(new(sourceFlags)).ParseFlags([]string{"--time", "1", "--wait", "--watch"}); err != nil {
		t.Error(err)
	}
}

func TestSourceFlagsAddUpAcrossCommands(t *testing.T) {
	var source sourceFlags
	compose, up := pflag.NewFlagSet("compose", pflag.ContinueOnError), pflag.NewFlagSet("up", pflag.ContinueOnError)
	source.register(compose)
	source.register(up)
	err := errors.Join(compose.Parse([]string{"-f", "a", "--profile", "c"}), up.Parse([]string{"-f", "b", "--profile", "d"}))
	if got := fmt.Sprint(source.Files, source.Profiles); err != nil || got != "[a b] [c d]" {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestWithNoFileAnAppIsNamedForItsDirectory(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "My Shop.v2")
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
	if name, err := appFlag(thisApp).name("", nil); err != nil || name != "my-shop-v2" {
		t.Errorf("--app gave %q, %v", name, err)
	}
	var train trainFlags
	if name, err := train.remoteOwner(); err != nil || name != "my-shop-v2" {
		t.Errorf("train gave %q, %v", name, err)
	}
	train.Files = []string{"mistyped.toml"}
	if name, err := train.remoteOwner(); err == nil {
		t.Errorf("a missing file gave %q", name)
	}
}
