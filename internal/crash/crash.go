// Package crash lets a test kill yoq at a named step, to prove that the next
// command recovers from whatever was left half done.
package crash

import (
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// Variable is the environment variable that names the step to die at.
const Variable = "YOQ_CRASH_AT"

// PauseVariable names a step at which to stop until SIGCONT, so that a test can
// kill another process just then. Unlike [Variable], it is not inherited.
const PauseVariable = "_YOQ_PAUSE_AT"

var target, pause = os.Getenv(Variable), os.Getenv(PauseVariable)

var paused sync.Once // Each layer of a pull passes the same steps.

// stop signals this very thread, which would otherwise run on for a moment.
func stop() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.Tgkill(os.Getpid(), unix.Gettid(), unix.SIGSTOP)
}

// Point kills the process with SIGKILL if step is the one named by [Variable].
// Steps are called "operation.step", such as "pull.sync".
func Point(step string) {
	if step == pause {
		paused.Do(stop)
	}
	if step != target {
		return
	}
	_ = unix.Kill(os.Getpid(), unix.SIGKILL)
	select {} // Another thread may take the signal; this one must not run on.
}
