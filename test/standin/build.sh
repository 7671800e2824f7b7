#!/usr/bin/env bash
# Usage: build.sh DIR
#
# Compiles the stand-ins for NVIDIA's driver into DIR/usr.
set -euo pipefail
here=$(dirname "$0") lib=$1/usr/lib bin=$1/usr/bin
go mod download github.com/NVIDIA/go-nvml
headers=$(go list -m -f '{{.Dir}}' github.com/NVIDIA/go-nvml)/pkg/nvml
mkdir -p "$lib" "$bin"
library() {
	"${CC:-cc}" -Wall -Werror -shared -fPIC -isystem "$headers" -Wl,-soname,"$1.so.1" -o "$lib/$1.so.550.54.15" "$here/$2"
	ln -sf "$1.so.550.54.15" "$lib/$1.so.1"
}
library libnvidia-ml nvml.c
library libcuda cuda.c
"${CC:-cc}" -o "$bin/nvidia-smi" "$here/probe.c" "$lib/libcuda.so.1"
install "$here/mps.sh" "$bin/nvidia-cuda-mps-control"
touch "$1"
