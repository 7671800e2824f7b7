// Package bpf holds yoq's kernel programs and typed access to their maps.
//
// The compiled objects are committed, so building yoq needs no clang; after
// a change to the C, run "go generate ./bpf" with clang 14 and libbpf-dev.
// One object serves every little-endian machine. The network's programs use
// only stable UAPI structures, so they need no BTF from the kernel; attaching
// them is left to the caller. storage_metrics reads the kernel's own
// structures, and is fitted to them as it is loaded.
package bpf

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -target bpfel -output-stem network net network.c -- -Wall -Wextra -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
