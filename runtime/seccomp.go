package runtime

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
	libseccomp "github.com/seccomp/libseccomp-golang"
	"golang.org/x/sys/unix"
)

// filterFor returns a profile as a classic BPF program. Compiling takes longer
// than all the rest of a launch, so the result is kept in cacheDir.
func filterFor(profile *specs.LinuxSeccomp, cacheDir string) ([]byte, error) {
	if profile == nil {
		return nil, nil
	}
	if cacheDir == "" {
		return compileFilter(profile)
	}
	const format = 1 // Raise it when compileFilter's output changes.
	key := sha256.New()
	major, minor, micro := libseccomp.GetLibraryVersion()
	_, _ = fmt.Fprintln(key, format, major, minor, micro)
	if err := json.NewEncoder(key).Encode(profile); err != nil {
		return nil, err
	}
	path := filepath.Join(cacheDir, fmt.Sprintf("seccomp-%x", key.Sum(nil)[:16]))

	// Stored with its checksum: after a power cut the file may hold anything.
	if stored, err := os.ReadFile(path); err == nil && len(stored) > sha256.Size {
		if filter := stored[sha256.Size:]; sha256.Sum256(filter) == [sha256.Size]byte(stored) {
			return filter, nil
		}
	}
	filter, err := compileFilter(profile)
	if err == nil {
		sum := sha256.Sum256(filter)
		_ = os.WriteFile(path, append(sum[:], filter...), 0o600) // A full disk only costs time.
	}
	return filter, err
}

var comparisons = map[specs.LinuxSeccompOperator]libseccomp.ScmpCompareOp{
	specs.OpNotEqual: libseccomp.CompareNotEqual, specs.OpEqualTo: libseccomp.CompareEqual,
	specs.OpLessThan: libseccomp.CompareLess, specs.OpLessEqual: libseccomp.CompareLessOrEqual,
	specs.OpGreaterThan: libseccomp.CompareGreater, specs.OpGreaterEqual: libseccomp.CompareGreaterEqual,
	specs.OpMaskedEqual: libseccomp.CompareMaskedEqual,
}

var architectures = map[specs.Arch]libseccomp.ScmpArch{
	specs.ArchX86: libseccomp.ArchX86, specs.ArchX86_64: libseccomp.ArchAMD64, specs.ArchX32: libseccomp.ArchX32,
	specs.ArchARM: libseccomp.ArchARM, specs.ArchAARCH64: libseccomp.ArchARM64,
}

func actionOf(action specs.LinuxSeccompAction, errno *uint) (libseccomp.ScmpAction, error) {
	switch action {
	case specs.ActAllow:
		return libseccomp.ActAllow, nil
	case specs.ActLog:
		return libseccomp.ActLog, nil
	case specs.ActTrap:
		return libseccomp.ActTrap, nil
	case specs.ActKill, specs.ActKillThread:
		return libseccomp.ActKillThread, nil
	case specs.ActKillProcess:
		return libseccomp.ActKillProcess, nil
	case specs.ActErrno:
		if errno == nil {
			return libseccomp.ActErrno.SetReturnCode(int16(unix.EPERM)), nil
		}
		return libseccomp.ActErrno.SetReturnCode(int16(*errno)), nil
	}
	return libseccomp.ActInvalid, unsupported("the seccomp action " + string(action))
}

func compileFilter(profile *specs.LinuxSeccomp) ([]byte, error) {
	if len(profile.Flags) > 0 || profile.ListenerPath != "" {
		return nil, unsupported("seccomp flags or a listener")
	}
	fallback, err := actionOf(profile.DefaultAction, profile.DefaultErrnoRet)
	if err != nil {
		return nil, err
	}
	filter, err := libseccomp.NewFilter(fallback)
	if err != nil {
		return nil, err
	}
	defer filter.Release()
	for _, name := range profile.Architectures {
		arch, known := architectures[name]
		if !known {
			return nil, unsupported("the seccomp architecture " + string(name))
		}
		if err := filter.AddArch(arch); err != nil {
			return nil, err
		}
	}
	// A binary tree: the kernel runs the filter for every syscall number as it loads it.
	if err := filter.SetOptimize(2); err != nil {
		return nil, err
	}
	var newest libseccomp.ScmpSyscall
	for _, rule := range profile.Syscalls {
		highest, err := addRule(filter, rule, fallback)
		if err != nil {
			return nil, fmt.Errorf("seccomp rule for %v: %w", rule.Names, err)
		}
		newest = max(newest, highest)
	}
	program, err := export(filter)
	if err != nil || profile.DefaultAction != specs.ActErrno {
		return program, err
	}
	return append(denyNewerAsMissing(uint32(newest)), program...), nil
}

// addRule returns the highest syscall number that the rule names.
func addRule(filter *libseccomp.ScmpFilter, rule specs.LinuxSyscall, fallback libseccomp.ScmpAction) (libseccomp.ScmpSyscall, error) {
	action, err := actionOf(rule.Action, rule.ErrnoRet)
	if err != nil {
		return 0, err
	}
	var conditions []libseccomp.ScmpCondition
	for _, arg := range rule.Args {
		condition, err := libseccomp.MakeCondition(arg.Index, comparisons[arg.Op], arg.Value, arg.ValueTwo)
		if err != nil {
			return 0, err
		}
		conditions = append(conditions, condition)
	}
	var highest libseccomp.ScmpSyscall
	for _, name := range rule.Names {
		call, err := libseccomp.GetSyscallFromName(name)
		if err != nil {
			continue // newer than this libseccomp
		}
		highest = max(highest, call)
		if action == fallback {
			continue
		}
		if err := filter.AddRuleConditional(call, action, conditions); err != nil {
			return 0, err
		}
	}
	return highest, nil
}

func export(filter *libseccomp.ScmpFilter) ([]byte, error) {
	fd, err := unix.MemfdCreate("seccomp", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), "seccomp")
	defer file.Close()
	if err := filter.ExportBPF(file); err != nil {
		return nil, err
	}
	_, seekErr := file.Seek(0, io.SeekStart)
	program, err := io.ReadAll(file)
	return program, errors.Join(seekErr, err)
}

// denyNewerAsMissing answers ENOSYS for syscalls newer than any the profile
// names. A libc that tries one then falls back, where EPERM would be fatal.
// From 424 on, a syscall has one number on every architecture.
func denyNewerAsMissing(newest uint32) []byte {
	const firstShared, pastShared = 424, 1024
	program, _ := binary.Append(nil, binary.NativeEndian, []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the number
		{Code: unix.BPF_JMP | unix.BPF_JGT | unix.BPF_K, K: max(newest, firstShared-1), Jf: 2},
		{Code: unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K, K: pastShared, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)},
	})
	return program
}
