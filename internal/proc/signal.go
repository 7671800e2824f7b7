package proc

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Unprepared reports whether a process certainly has made no arrangement for a
// signal. The first process of a PID namespace then never hears of it.
func Unprepared(pid int, signal unix.Signal) bool {
	// sigtimedwait(2) unblocks what it waits for, so the masks alone would mislead.
	return !mentions(pid, signal) && sleepsElsewhere(pid) && !mentions(pid, signal)
}

func mentions(pid int, signal unix.Signal) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for line := range strings.Lines(string(status)) {
		if key, value, _ := strings.Cut(line, ":"); key == "SigBlk" || key == "SigIgn" || key == "SigCgt" {
			if mask, err := strconv.ParseUint(strings.TrimSpace(value), 16, 64); err != nil || mask&(1<<(signal-1)) != 0 {
				return true
			}
		}
	}
	return err != nil
}

func sleepsElsewhere(pid int) bool {
	call, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", pid))
	first, _, _ := strings.Cut(string(call), " ")
	number, err := strconv.Atoi(first) // or "running"
	// The others are 32-bit programs' numbers for it.
	return err == nil && number >= 0 && number != unix.SYS_RT_SIGTIMEDWAIT && number != 177 && number != 421
}
