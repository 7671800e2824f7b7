package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// one makes a flag's handler that parses its value into a variable.
func one[T any](into *T, parse func(string) (T, error)) func(string) error {
	return func(s string) (err error) {
		*into, err = parse(s)
		return err
	}
}

// each makes the handler of a flag that can be repeated.
func each[T any](into *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		value, err := parse(s)
		*into = append(*into, value)
		return err
	}
}

// all is each for a flag whose one value may stand for several.
func all[T any](into *[]T, parse func(string) ([]T, error)) func(string) error {
	return func(s string) error {
		values, err := parse(s)
		*into = append(*into, values...)
		return err
	}
}

func verbatim(s string) (string, error) { return s, nil }

func label(into map[string]string) func(string) error {
	return func(s string) error {
		key, value, _ := strings.Cut(s, "=")
		if key == "" {
			return fmt.Errorf("bad label %q; write key=value", s)
		}
		into[key] = value
		return nil
	}
}

// parseSeconds parses a timeout, in which -1 means none.
func parseSeconds(s string) (time.Duration, error) {
	n, err := strconv.ParseInt(s, 10, 32)
	if err != nil || n < -1 {
		return 0, fmt.Errorf("%q is not a timeout; give whole seconds, or -1 to wait for ever", s)
	}
	return time.Duration(n) * time.Second, nil
}

// alwaysHolds accepts Docker's flags for what yoq does anyway.
func alwaysHolds(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		flags.BoolFunc(name, "", one(new(string), oneOf("true")))
		flags.Lookup(name).Hidden = true
	}
}

// alias lets flags go by other names, besides those of earlier calls.
func alias(flags *pflag.FlagSet, names map[string]string) {
	earlier := flags.GetNormalizeFunc()
	flags.SetNormalizeFunc(func(set *pflag.FlagSet, name string) pflag.NormalizedName {
		return earlier(set, cmp.Or(names[name], name))
	})
}

func timeoutFlag(flags *pflag.FlagSet, timeout **time.Duration) {
	alias(flags, map[string]string{"time": "timeout"})
	flags.FuncP("timeout", "t", "The `seconds` to wait before killing (default the container's, or 5)", func(s string) error {
		*timeout = new(time.Duration)
		return one(*timeout, parseSeconds)(s)
	})
}

func oneOf(choices ...string) func(string) (string, error) {
	return func(s string) (string, error) {
		if !slices.Contains(choices, s) {
			return "", fmt.Errorf("unknown value; use %s", strings.Join(choices, ", "))
		}
		return s, nil
	}
}

func parsePort(s string) (uint16, error) {
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("%q is not a port; give a number from 1 to 65535", s)
	}
	return uint16(n), nil
}

func jsonFlag(cmd *cobra.Command, json *bool) { cmd.Flags().BoolVar(json, "json", false, "Print JSON") }

func parseRange(s string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(s)
	if err != nil {
		return prefix, fmt.Errorf("%q is not a range; write one like 172.30.0.0/16", s)
	}
	return prefix, nil
}
