// Package testhost gives each test a Linux host of its own to run yoq on.
//
// A host is a set of network, mount, PID, IPC and UTS namespaces with its own
// cgroups, /run, /etc, registry and ordinary user, and a link to a second
// namespace that plays the outside world. Nothing started on it outlives the
// test, and the test fails if yoq left anything behind.
//
// A Go program cannot move into new namespaces, so [Run] starts the test binary
// again inside them and selects the calling test by name:
//
//	go test ─ test binary ─┬─ init (PID 1) ─ test binary ─ yoq …
//	                       └─ init (PID 1) ─ test binary ─ yoq …
//
// Whatever a test does before it calls Run therefore happens twice. A package
// that uses hosts calls [Main] from its TestMain, and its tests run as root.
package testhost
