// Package bpf holds yoq's kernel programs and typed access to their maps.
//
// The compiled objects are committed, so building yoq needs no clang; after
// a change to the C, run "go generate ./bpf" with clang 14 and libbpf-dev.
// The programs use only stable UAPI structures. One object therefore serves
// every little-endian machine, and loading never parses the kernel's BTF.
//
// The package loads programs and leaves attaching them to its caller.
package bpf

//go:generate go tool bpf2go -cc clang-14 -target bpfel -output-stem network net network.c -- -Wall -Wextra -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
