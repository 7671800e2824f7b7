package cgroup

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// field returns the word after key in a file of "key value" or "key=value"
// pairs, or the first word if key is empty.
func field(dir, file, key string) (string, bool) {
	text, err := read(dir, file)
	if err != nil {
		return "", false
	}
	previous := ""
	for word := range strings.FieldsSeq(strings.ReplaceAll(text, "=", " ")) {
		if previous == key {
			return word, true
		}
		previous = word
	}
	return "", false
}

func count(dir, file, key string) (uint64, bool) {
	word, _ := field(dir, file, key)
	n, err := strconv.ParseUint(word, 10, 64)
	return n, err == nil
}

// CPUTime returns the processor time used so far, if the group counts it.
func (g Group) CPUTime() (time.Duration, bool) {
	if usec, ok := count(g.Unified, "cpu.stat", "usage_usec"); ok {
		return time.Duration(usec) * time.Microsecond, true
	}
	nsec, ok := count(g.V1["cpuacct"], "cpuacct.usage", "")
	return time.Duration(nsec), ok
}

// Memory returns the bytes in use, less the cache that is first to be
// reclaimed, and the limit, which is zero if there is none.
func (g Group) Memory() (used, limit uint64, ok bool) {
	usageFile, limitFile, cacheKey := "memory.current", "memory.max", "inactive_file"
	if g.V1["memory"] != "" {
		usageFile, limitFile, cacheKey = "memory.usage_in_bytes", "memory.limit_in_bytes", "total_inactive_file"
	}
	dir := g.dirOf("memory")
	used, ok = count(dir, usageFile, "")
	cache, _ := count(dir, "memory.stat", cacheKey)
	if limit, _ = count(dir, limitFile, ""); limit >= 1<<62 { // v1's "max"
		limit = 0
	}
	return used - min(used, cache), limit, ok
}

// Tasks returns the number of processes and threads, if the group counts them.
func (g Group) Tasks() (uint64, bool) { return count(g.dirOf("pids"), "pids.current", "") }

// Pressure returns the percentages of the last ten seconds in which some of
// the tasks, and all of them, waited for resource: "cpu", "memory" or "io".
func (g Group) Pressure(resource string) (some, full float64, ok bool) {
	text, err := read(g.Unified, resource+".pressure")
	if err == nil {
		first, second, _ := strings.Cut(text, "\n")
		_, err = fmt.Sscanf(first, "some avg10=%g", &some)
		_, fullErr := fmt.Sscanf(second, "full avg10=%g", &full)
		err = errors.Join(err, fullErr)
	}
	return some, full, err == nil
}
