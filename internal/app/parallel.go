package app

import (
	"errors"
	"fmt"
	"slices"
	"sync"
)

func inParallel[T any](items []T, act func(T) error) error {
	errs := make([]error, len(items))
	var all sync.WaitGroup
	for i, item := range items {
		all.Go(func() { errs[i] = act(item) })
	}
	all.Wait()
	said := map[string]bool{} // Replicas mostly fail alike.
	return errors.Join(slices.DeleteFunc(errs, func(err error) bool {
		text := fmt.Sprint(err)
		repeated := said[text]
		said[text] = true
		return repeated
	})...)
}

// inOrder calls act for each name, side by side, but only after the names that it must follow.
func inOrder(names []string, follows func(name string) []string, act func(name string) error) error {
	done := map[string]chan struct{}{}
	for _, name := range names {
		done[name] = make(chan struct{})
	}
	return inParallel(names, func(name string) error {
		defer close(done[name])
		for _, earlier := range follows(name) {
			if wait, present := done[earlier]; present {
				<-wait
			}
		}
		return act(name)
	})
}
