// Package network connects containers to each other and to the world: a
// bridge, an address and a veth for each, names, and published ports.
//
// The [Registry] is the truth. Any command may write to it, and may be killed
// while doing so. Everything else is derived from it:
//
//   - The command that launches a container calls [Plug]. Nothing unplugs: the
//     veth dies with the container's network namespace.
//   - One long-lived process for each user runs a [Host], which serves names
//     and ports. If that process is killed, the next [Up] rebuilds both, and
//     containers keep their links throughout.
//
// Callers stay in the host's network namespace. To act in another, the package
// borrows a thread and then ends it. The kernel sends a parent-death signal
// when the forking thread ends, so a program that uses this package must start
// such children from a goroutine that stays locked to its thread.
//
// Lock order: a Host's mutex, then the registry's file lock.
package network
