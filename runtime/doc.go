// Package runtime turns an OCI runtime spec into a confined, supervised process.
//
// Everything about one run of a container is in its run directory, which the
// caller makes and removes. Any process may [Load] it, so the caller need not
// stay. A small supervisor logs the output and records the exit. If that is
// killed the container runs on, and [Container.Adopt] gives it another.
//
// A container's mounts exist only in its own mount namespace and end with it.
// A spec that asks for something that this package cannot do is refused.
//
// Four things go beyond the specification. A first mount of type "overlay" at
// "/" is the root filesystem, mounted on Root.Path, with one "lowerdir+="
// option for each layer, topmost first. The option "x-exact-target" keeps a
// mount's target from being reached through a symlink. Host paths may never
// pass through one, so that what the caller checked is what gets mounted. And
// with the option "x-nofollow" a bind's source may be one, and is mounted as such.
package runtime
