"""The processes that train together under `torchrun`. Alone, a process is a team of one."""

import contextlib
import importlib
import os
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn


@dataclass(frozen=True)
class Team:
    device: torch.device
    rank: int = 0
    size: int = 1
    wrappers: list[nn.Module] = field(default_factory=list, compare=False)

    def share(self, items: Tensor) -> Tensor:
        """This process's items. Each item goes to exactly one process."""
        return items if self.size == 1 else items[self.rank :: self.size]

    def total(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def sum_of_arrays(self, own: np.ndarray) -> np.ndarray:
        """They travel as bytes, so the device needs no float64."""
        if self.size == 1:
            return own
        raw = torch.from_numpy(own.view(np.uint8)).to(self.device)
        parts = [torch.empty_like(raw) for _ in range(self.size)]
        dist.all_gather(parts, raw)
        return np.sum([part.cpu().numpy().view(own.dtype) for part in parts], axis=0)

    def wrap(self, module: nn.Module) -> nn.Module:
        """The result works until the team parts."""
        if self.size == 1:
            return module
        self.wrappers.append(nn.parallel.DistributedDataParallel(module))
        return cast(nn.Module, weakref.proxy(self.wrappers[-1]))


def is_first() -> bool:
    """Whether this is the process that writes, which it knows before it joins the others."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank() == 0
    return int(os.environ.get("WORLD_SIZE", 1)) == 1 or os.environ.get("RANK", "0") == "0"


def checked_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"device must be such as cpu, cuda or cuda:1; got {name!r}") from error
    if device.type != "cpu":
        accelerator = torch.accelerator.current_accelerator(check_available=True)
        present = accelerator is not None and accelerator.type == device.type
        if not present or (device.index or 0) >= torch.accelerator.device_count():
            raise ValueError(f"the device {device} is not available on this machine")
    return device


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)


@contextlib.contextmanager
def join(device: torch.device) -> Iterator[Team]:
    """Nothing may hold on to a group that this starts.

    Its threads run for as long as it lives, and one that frees a tensor while the interpreter exits
    aborts the process.
    """
    owns_group = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if owns_group:
        # DDP would import it later, and its default arguments would then hold the group.
        importlib.import_module("torch.distributed.nn")
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
            torch.cuda.set_device(device)
        with _output_to_stderr():  # Some versions of Gloo print a greeting, which spoils --json.
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    together = dist.is_available() and dist.is_initialized()
    team = Team(device, dist.get_rank(), dist.get_world_size()) if together else Team(device)
    try:
        yield team
    finally:
        if owns_group:
            team.wrappers.clear()
            dist.destroy_process_group()
