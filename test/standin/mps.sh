#!/bin/sh
# Stands in for nvidia-cuda-mps-control. A file in the pipe directory is the daemon.
set -eu
control=$CUDA_MPS_PIPE_DIRECTORY/control
if [ "${1:-}" = -d ]; then
	echo "$CUDA_VISIBLE_DEVICES" >"$control"
	echo daemon >/dev/shm/mps
elif [ "$(cat)" = quit ]; then
	rm "$control"
else
	test -e "$control"
fi
