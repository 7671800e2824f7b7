package bpf

import (
	"os"
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// runOnce runs a program on a frame. [ebpf.Program.Run] would first load a
// program of its own to probe the kernel, which an ordinary user may not.
func runOnce(p *ebpf.Program, frame []byte) error {
	var pinned runtime.Pinner
	pinned.Pin(&frame[0])
	defer pinned.Unpin()
	attr := struct { // The start of bpf_attr's member test.
		program, verdict, sizeIn, sizeOut uint32
		in                                uint64
	}{program: uint32(p.FD()), sizeIn: uint32(len(frame)), in: uint64(uintptr(unsafe.Pointer(&frame[0])))}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if runtime.KeepAlive(p); errno != 0 {
		return os.NewSyscallError("bpf", errno)
	}
	return nil
}
