package dev

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A counter is something that the kernel counts for each process.
type counter int

const (
	ran     counter = iota // processor time
	wrote                  // bytes given to write(2) and its kin, also for pipes and sockets
	dirtied                // bytes of clean pages, of files on a disk, that it changed
)

// A tally sums the counters of one container. A parent inherits the last two
// from the children that it reaps, and has to run in order to reap them.
type tally struct {
	counts [3]uint64
	pids   []int
	// unread sums the PIDs whose counters are closed to us, as a zombie's are to an ordinary user.
	unread int
}

// takeTally fails if init has ended, or its descendants will not hold still.
func takeTally(init int) (t tally, err error) {
	for range 4 {
		t = tally{}
		if err = t.add(init); err == nil {
			break
		}
	}
	return t, err
}

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

// add lists the children before it reads their parent. So one that is reaped
// meanwhile is either in the parent's counters or an error, and never lost.
func (t *tally) add(pid int) error {
	children, err := childrenOf(pid)
	if err != nil {
		return err
	}
	var cpu unix.Timespec
	const cpuClockSched = 2 // as clock_getcpuclockid(3) names a process's clock
	if err := unix.ClockGettime(int32(^pid<<3|cpuClockSched), &cpu); err != nil {
		return err
	}
	t.pids = append(t.pids, pid)
	t.counts[ran] += uint64(cpu.Nano())

	text, err := os.ReadFile(procPath(pid, "io"))
	if errors.Is(err, fs.ErrPermission) && len(t.pids) > 1 {
		t.unread += pid
	} else if err != nil {
		return err
	}
	for line := range strings.Lines(string(text)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		switch n, _ := strconv.ParseUint(value, 10, 64); name {
		case "wchar":
			t.counts[wrote] += n
		case "write_bytes":
			t.counts[dirtied] += n
		}
	}
	for _, child := range children {
		if err := t.add(child); err != nil {
			return err
		}
	}
	return nil
}

func childrenOf(pid int) (children []int, err error) {
	threads, err := os.ReadDir(procPath(pid, "task"))
	if err != nil {
		return nil, err
	}
	for _, thread := range threads {
		text, err := os.ReadFile(procPath(pid, "task/"+thread.Name()+"/children"))
		if err != nil {
			return nil, err
		}
		for field := range strings.FieldsSeq(string(text)) {
			child, _ := strconv.Atoi(field)
			children = append(children, child)
		}
	}
	return children, nil
}

type inode struct{ device, number uint64 }

// openForWriting adds to a set the files that a process can write to.
func openForWriting(pid int, set map[inode]bool) {
	fds, _ := os.ReadDir(procPath(pid, "fd")) // It may have ended.
	for _, fd := range fds {
		var link, file unix.Stat_t
		path := procPath(pid, "fd/"+fd.Name())
		// The link's mode is how the file was opened.
		if unix.Lstat(path, &link) == nil && link.Mode&unix.S_IWUSR != 0 && unix.Stat(path, &file) == nil {
			set[inode{file.Dev, file.Ino}] = true
		}
	}
}
