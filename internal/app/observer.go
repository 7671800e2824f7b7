package app

import (
	"log/slog"

	"yoq/build"
	"yoq/image"
)

// An Observer is told how work goes, from any goroutine.
type Observer interface {
	// Say tells of a container, a workload or an app.
	Say(subject, message string)
	Warn(message string)
	// Building and Pulling each return what to report to, and a function to call afterwards.
	Building() (func(workload string, ev build.Event), func())
	Pulling() (func(name string) image.Options, func())
}

// logObserver is for work that no command is watching.
type logObserver struct{ log *slog.Logger }

// LogObserver returns an observer that logs warnings, and shows no progress.
func LogObserver(log *slog.Logger) Observer { return logObserver{log} }

func (o logObserver) Say(subject, message string) { o.log.Debug(subject + ": " + message) }
func (o logObserver) Warn(message string)         { o.log.Warn(message) }

func (logObserver) Building() (func(string, build.Event), func()) {
	return func(string, build.Event) {}, func() {}
}
func (logObserver) Pulling() (func(string) image.Options, func()) {
	return func(string) image.Options { return image.Options{} }, func() {}
}
