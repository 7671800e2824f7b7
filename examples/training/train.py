"""Fits a line to its share of the points, summing the ranks' gradients at each step.

It uses torch.distributed if BACKEND names one, such as gloo, and otherwise plain sockets.
"""

import json
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path

RANK, RANKS = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
MASTER = (os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
STEPS, SAVE_EVERY = 20, 4


def torch_sum(backend: str) -> Callable[[float], float]:
    import torch
    import torch.distributed as dist

    dist.init_process_group(backend)

    def total(part: float) -> float:
        tensor = torch.tensor(part, dtype=torch.float64)
        dist.all_reduce(tensor)
        return tensor.item()

    return total


def socket_sum() -> Callable[[float], float]:
    if RANK == 0:
        listener = socket.create_server(("", MASTER[1]))
        links = [listener.accept()[0].makefile("rw", 1) for _ in range(1, RANKS)]
    else:
        links = [dial().makefile("rw", 1)]

    def total(part: float) -> float:
        if RANK == 0:
            part = sum(sorted([part, *(float(link.readline()) for link in links)]))
        for link in links:
            print(part, file=link, flush=True)
        return part if RANK == 0 else float(links[0].readline())

    return total


def dial() -> socket.socket:
    for _ in range(600):
        try:
            return socket.create_connection(MASTER)
        except OSError:
            time.sleep(0.1)
    raise SystemExit("rank 0 does not listen")


def save(step: int, slope: float) -> None:
    # Under its real name it must be whole, as a restart takes the latest.
    partial = Path(os.environ["YOQ_CHECKPOINT_DIR"], "partial")
    partial.mkdir(exist_ok=True)
    (partial / "state.json").write_text(json.dumps([step, slope]))
    partial.rename(partial.with_name(f"step_{step}"))


def main() -> None:
    files = Path(os.environ["YOQ_SHARD_FILE"]).read_text().splitlines()
    points = [[float(n) for n in Path(file).read_text().split()] for file in files]
    done, slope = 0, 0.0
    if resume := os.environ.get("YOQ_RESUME_FROM"):
        done, slope = json.loads(Path(resume, "state.json").read_text())
    print(f"rank {RANK} of {RANKS} on {socket.gethostname()} has {len(points)} points, from step {done}", flush=True)

    total = torch_sum(backend) if (backend := os.environ.get("BACKEND")) else socket_sum()
    for step in range(done + 1, STEPS + 1):
        slope -= total(sum((slope * x - y) * x for x, y in points)) / 2048
        if RANK == 0 and step % SAVE_EVERY == 0:
            save(step, slope)
        if str(step) == os.environ.get("STALL_AT") and not resume:  # a moment at which to kill a rank
            print("stalled", flush=True)
            time.sleep(3600)
    print(f"slope {slope!r}")


main()
