"""How much memory a job can count on."""

from __future__ import annotations

from pathlib import Path

import psutil
import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return (
            torch.cuda.mem_get_info(device)[0]
            + torch.cuda.memory_reserved(device)
            - torch.cuda.memory_allocated(device)
        )
    available = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        try:
            available = min(available, int(path.read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # No such limit here, or it reads "max".
            continue
    return available
