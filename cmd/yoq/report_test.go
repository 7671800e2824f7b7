package main

import (
	"errors"
	"testing"
)

func TestAnExitStatusHidesNoFailure(t *testing.T) {
	failure := errors.New("the app did not stop")
	exit, ok := errors.AsType[exitError](andFailures(exitWith(7, nil), nil, failure))
	if !ok || exit.status != 7 || !errors.Is(exit.cause, failure) {
		t.Errorf("got %+v", exit)
	}
	if err := andFailures(nil, nil, nil); err != nil {
		t.Errorf("success became %v", err)
	}
}
