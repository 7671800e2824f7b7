package cgroup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// A Device is a character device.
type Device struct{ Major, Minor int64 }

// WithDevices adds the v1 controller for [Group.Deny], if the host has one that we may use.
func (g Group) WithDevices(name string) Group {
	if own, err := membershipOf("self"); err == nil && g.V1 != nil && writable(own.v1["devices"]) {
		g.V1["devices"] = filepath.Join(own.v1["devices"], name)
	}
	return g
}

// Deny keeps a group from devices, whatever nodes it has for them. Only the host's root can.
func (g Group) Deny(devices []Device) (errs error) {
	v1 := g.V1["devices"]
	if v1 == "" {
		return g.denyByProgram(devices)
	}
	for _, d := range devices {
		errs = errors.Join(errs, write(v1, "devices.deny", fmt.Sprintf("c %d:%d rwm", d.Major, d.Minor)))
	}
	return errs
}

// denyByProgram attaches without a link, so the program lasts as long as the cgroup.
func (g Group) denyByProgram(devices []Device) error {
	if g.Unified == "" {
		return errors.New("there is no cgroup to hold the device rules; mount the cgroup filesystem writable")
	}
	// The context is three words: the access and the type, the major and the minor.
	code := asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, 0, asm.Word),
		asm.And.Imm(asm.R2, 0xffff),
		asm.JNE.Imm(asm.R2, unix.BPF_DEVCG_DEV_CHAR, "allow"),
		// R2 = major<<32 | minor
		asm.LoadMem(asm.R2, asm.R1, 4, asm.Word),
		asm.LSh.Imm(asm.R2, 32),
		asm.LoadMem(asm.R3, asm.R1, 8, asm.Word),
		asm.Or.Reg(asm.R2, asm.R3),
	}
	for _, d := range devices {
		code = append(code, asm.LoadImm(asm.R3, d.Major<<32|d.Minor, asm.DWord), asm.JEq.Reg(asm.R2, asm.R3, "deny"))
	}
	code = append(code,
		asm.Mov.Imm(asm.R0, 1).WithSymbol("allow"), asm.Return(),
		asm.Mov.Imm(asm.R0, 0).WithSymbol("deny"), asm.Return(),
	)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "yoq_devices", Type: ebpf.CGroupDevice, Instructions: code, License: "MIT"})
	if err != nil {
		return fmt.Errorf("load the device rules: %w", err)
	}
	defer program.Close()
	dir, err := os.Open(g.Unified)
	if err != nil {
		return err
	}
	defer dir.Close()
	return link.RawAttachProgram(link.RawAttachProgramOptions{
		Target: int(dir.Fd()), Program: program, Attach: ebpf.AttachCGroupDevice, Flags: unix.BPF_F_ALLOW_MULTI,
	})
}
