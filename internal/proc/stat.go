package proc

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// Tick is USER_HZ's period, which is the same on every architecture we build for.
const Tick = 10 * time.Millisecond

// Stat is the part of /proc/PID/stat that yoq uses.
type Stat struct {
	Name     string
	State    byte
	Parent   int
	CPU      time.Duration
	Reaped   time.Duration // CPU time of the children it has waited for
	Threads  uint64
	Start    uint64
	Resident uint64 // bytes
}

// ReadStat describes the process that has pid now, or returns [ErrDead].
func ReadStat(pid int) (Stat, error) {
	text, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) {
		return Stat{}, ErrDead
	}
	if err != nil {
		return Stat{}, err
	}
	return parseStat(text)
}

func parseStat(text []byte) (Stat, error) {
	// A process picks its own name, which may hold spaces and parentheses.
	opening, closing := bytes.IndexByte(text, '('), bytes.LastIndexByte(text, ')')
	fields := bytes.Fields(text[closing+1:])
	const first, last = 3, 24 // as proc_pid_stat(5) numbers them
	if opening < 0 || closing < opening || len(fields) <= last-first {
		return Stat{}, fmt.Errorf("malformed process status %q", text)
	}
	var errs error
	field := func(n int) uint64 {
		v, err := strconv.ParseUint(string(fields[n-first]), 10, 64)
		errs = errors.Join(errs, err)
		return v
	}
	stat := Stat{
		Name:     string(text[opening+1 : closing]),
		State:    fields[0][0],
		Parent:   int(field(4)),
		CPU:      time.Duration(field(14)+field(15)) * Tick,
		Reaped:   time.Duration(field(16)+field(17)) * Tick,
		Threads:  field(20),
		Start:    field(22),
		Resident: field(24) * uint64(os.Getpagesize()),
	}
	return stat, errs
}
