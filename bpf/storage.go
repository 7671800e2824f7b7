package bpf

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -target bpfel -output-stem storage_metrics storageMetrics storage_metrics.c -- -Wall -Wextra -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"yoq/internal/proc"
)

// Storage counts the block I/O of one user's containers, from when it is
// loaded until it is closed. It is safe for concurrent use.
//
// Its fields may be handed to that user, as neither leads to the program.
type Storage struct {
	Link   link.Link // keeps the program on its tracepoint
	Counts *ebpf.Map // frozen
}

// BlockIO is what a container has asked of block devices. An operation is one
// request as a file system makes it, before any splitting or merging.
//
// Writes that the kernel flushes in the background are included only if the
// container has a memory cgroup of its own.
type BlockIO struct {
	ReadBytes, WriteBytes uint64
	ReadOps, WriteOps     uint64
}

// LoadStorage starts to count for the tasks under the user namespaces that
// the user owner has made. Root's containers are those of owner 0.
func LoadStorage(owner uint32) (*Storage, error) {
	objects, err := loadStorageObjects(owner)
	if err != nil {
		return nil, fmt.Errorf("load storage_metrics: %w", err)
	}
	defer objects.StorageMetrics.Close()
	attached, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: "block_bio_queue", Program: objects.StorageMetrics})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("attach storage_metrics: %w", err), objects.StorageUsage.Close())
	}
	return &Storage{Link: attached, Counts: objects.StorageUsage}, nil
}

func loadStorageObjects(owner uint32) (*storageMetricsObjects, error) {
	spec, err := loadStorageMetrics()
	if err != nil {
		return nil, err
	}
	if err := spec.Variables["owner"].Set(owner); err != nil {
		return nil, err
	}
	// Each CPU sets entries of an LRU map aside, and evicts others to do so.
	const reservedPerCPU = 128
	spec.Maps["storage_usage"].MaxEntries += reservedPerCPU * uint32(runtime.NumCPU())

	kernel, err := kernelTypes(spec.Types)
	if err != nil {
		return nil, err
	}
	var objects storageMetricsObjects
	err = spec.LoadAndAssign(&objects, &ebpf.CollectionOptions{Programs: ebpf.ProgramOptions{KernelTypes: kernel}})
	if errors.Is(err, unix.EPERM) {
		// The library blames RLIMIT_MEMLOCK, which BPF has ignored since Linux 5.11.
		return nil, fmt.Errorf("%w; it takes CAP_BPF and CAP_PERFMON on the host, and a kernel that is not locked down", unix.EPERM)
	}
	if err != nil {
		return nil, err
	}
	if err := objects.StorageUsage.Freeze(); err != nil {
		return nil, errors.Join(err, objects.Close())
	}
	return &objects, nil
}

// Usage returns the counts of the running container whose init process has pid.
func (s *Storage) Usage(pid int) (BlockIO, error) {
	var namespace unix.Stat_t
	if err := unix.Stat(fmt.Sprintf("/proc/%d/ns/pid", pid), &namespace); err != nil {
		return BlockIO{}, fmt.Errorf("find the PID namespace of process %d: %w", pid, err)
	}
	process, err := proc.ReadStat(pid)
	if err != nil {
		return BlockIO{}, fmt.Errorf("find the start of process %d: %w", pid, err)
	}
	var u storageMetricsUsage
	if err := s.Counts.Lookup(uint32(namespace.Ino), &u); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return BlockIO{}, fmt.Errorf("read block I/O counters: %w", err)
	}
	// Until its first I/O, a namespace's number leads to its previous holder.
	if u.Born/uint64(proc.Tick) != process.Start {
		return BlockIO{}, nil
	}
	return BlockIO{ReadBytes: u.ReadBytes, WriteBytes: u.WriteBytes, ReadOps: u.ReadOps, WriteOps: u.WriteOps}, nil
}

// Close stops the counting, unless another process holds the link too.
func (s *Storage) Close() error { return errors.Join(s.Link.Close(), s.Counts.Close()) }
