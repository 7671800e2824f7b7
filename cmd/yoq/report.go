package main

import (
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/runtime"
)

// forEach acts on each argument in turn, and prints its line or its error. One
// failure does not stop the rest.
func forEach[T any](args []T, act func(arg T) (line string, err error)) error {
	var failed error
	for _, arg := range args {
		if line, err := act(arg); err != nil {
			printError(err)
			failed = exitError{status: 1}
		} else if line != "" {
			_, _ = fmt.Println(line)
		}
	}
	return failed
}

// forAll is forEach for acts that mostly wait: they run at once, and report in order.
func forAll(args []string, act func(arg string) (line string, err error)) error {
	type result struct {
		line string
		err  error
	}
	results := make([]result, len(args))
	var group errgroup.Group
	group.SetLimit(256)
	for i, arg := range args {
		group.Go(func() error {
			results[i].line, results[i].err = act(arg)
			return nil
		})
	}
	_ = group.Wait()
	return forEach(results, func(r result) (string, error) { return r.line, r.err })
}

// unlessAbsent lets a forced removal of what is not there succeed quietly, as rm(1) does.
func unlessAbsent(force bool, line string, err error) (string, error) {
	if force && errors.Is(err, state.ErrNotFound) {
		return "", nil
	}
	return line, err
}

func printNames(names []string, err error) error {
	for _, name := range names {
		_, _ = fmt.Println(name)
	}
	return err
}

// interruptedStatus is what a shell gives a command that Ctrl-C has ended.
const interruptedStatus = 128 + int(unix.SIGINT)

func startFailed(err error) error { return exitError{int(engine.FailureOf(err)), err} }

// exitWith passes on a program's exit status, and any remark about it.
func exitWith(status int, err error) error {
	if status == 0 {
		return err
	}
	return exitError{status, err}
}

// programFailed gives a program that could not start its shell's exit status.
func programFailed(err error) error {
	if _, ok := errors.AsType[*runtime.StartError](err); ok {
		return startFailed(err)
	}
	return err
}

// andFailures adds failures to an outcome. If that is an exit status they become its cause, which alone is printed.
func andFailures(outcome error, failures ...error) error {
	if exit, ok := errors.AsType[exitError](outcome); ok {
		return exitError{exit.status, errors.Join(exit.cause, errors.Join(failures...))}
	}
	return errors.Join(outcome, errors.Join(failures...))
}
