package container

import (
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ParseSignal parses a number or a name, in any case and with or without "SIG".
func ParseSignal(s string) (unix.Signal, error) {
	const firstRealTime, last = 34, 64 // as glibc numbers them
	name := "SIG" + strings.TrimPrefix(strings.ToUpper(s), "SIG")
	n, err := strconv.Atoi(s)
	if offset, ok := strings.CutPrefix(name, "SIGRTMIN"); ok && (offset == "" || offset[0] == '+') {
		n, err = strconv.Atoi("0" + strings.TrimPrefix(offset, "+"))
		n += firstRealTime
	} else if err != nil {
		n, err = int(unix.SignalNum(name)), nil
	}
	if err != nil || n < 1 || n > last {
		return 0, fmt.Errorf("unknown signal %q; use a name such as TERM, or a number from 1 to %d", s, last)
	}
	return unix.Signal(n), nil
}
