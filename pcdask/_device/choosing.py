"""Which device computes, and what it has. PyTorch is imported only once one is asked for."""

import contextlib
import importlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pcdask._errors import PcdaskError, flag, import_extra
from pcdask._parameters import TEXT, Parameter

if TYPE_CHECKING:
    import torch

T = TypeVar("T")
CPU = "cpu"  # the tuned kernels
DEVICE = Parameter(
    "device",
    CPU,
    TEXT.where(
        "cpu, cuda, cuda:N, mps or torch",
        lambda name: bool(re.fullmatch(r"cpu|torch|mps|cuda(:\d{1,3})?", name)),
    ),
    "cuda or mps for a GPU; torch runs the GPU's code on the processor",
)
_USABLE = 0.8  # of its memory; the allocator and the FFT's plans take the rest
_TURN = threading.Lock()  # so a worker's other threads read and pack meanwhile


def is_gpu(name: str) -> bool:
    return name not in (CPU, "torch")


def _torch(name: str) -> Any:
    return import_extra("torch", "gpu", flag("device", name))


def count_of(name: str) -> int:
    """The GPUs of this machine that a name stands for. A missing one is refused."""
    torch = _torch(name)
    kind, _, index = name.partition(":")
    count = {"cuda": torch.cuda.device_count, "mps": torch.mps.device_count}.get(kind, lambda: 1)()
    if count <= int(index or 0):
        found = f"only {count}" if count else "none"
        is_built = kind != "cuda" or torch.version.cuda or torch.version.hip
        fix = "Check the machine and its driver" if is_built else "Install a build of it for GPUs"
        raise PcdaskError(
            f"{flag('device', name)} needs such a GPU, and PyTorch finds {found} here. {fix}, or "
            f"leave {flag('device')} out."
        )
    return 1 if index else int(count)


def _place_among_workers() -> int:
    """Among those on this machine. Dask numbers them at the end of their names."""
    with contextlib.suppress(KeyError, ValueError):
        name = str(sys.modules["distributed"].get_worker().name)
        if match := re.fullmatch(r"(?:.*-)?(\d+)", name):
            return int(match[1])
    return int(os.environ.get("SLURM_LOCALID", 0))


def opened(name: str) -> "torch.device":
    """With several GPUs, each worker takes its own."""
    count = count_of(name)
    if name == "cuda":
        name = f"cuda:{_place_among_workers() % count}"
    device: torch.device = _torch(name).device(name if is_gpu(name) else CPU)
    return device


def memory_of(name: str) -> int:
    """The bytes that a GPU has free for a task."""
    torch = _torch(name)
    device = opened(name)
    if device.type == "mps":
        return usable(torch.mps.recommended_max_memory())
    return usable(torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device))


def usable(memory: int) -> int:
    return int(_USABLE * memory)


@contextlib.contextmanager
def in_use(name: str) -> Iterator["torch.device"]:
    """One task at a time has a GPU, in full single precision."""
    torch = _torch(name)
    device = opened(name)
    with _TURN if is_gpu(name) else contextlib.nullcontext(), contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode())
        if device.type == "cuda":  # TF32 keeps only ten bits, so results would depend on the GPU
            stack.enter_context(torch.backends.cudnn.flags(enabled=True, allow_tf32=False))
        try:
            yield device
        except torch.OutOfMemoryError:
            raise PcdaskError(
                f"The GPU {device} ran out of memory, perhaps to another program. Free it, and "
                "repeat the command to resume."
            ) from None


def kernel_on(name: str, tuned: Callable[..., T], module: str) -> Callable[..., T]:
    """A tuned kernel, or on a device the function of the same name in a module of this package."""
    if name == CPU:
        return tuned

    def on_device(*arguments: Any, **named: Any) -> T:
        with in_use(name) as device:
            function = getattr(importlib.import_module(f"{__package__}.{module}"), tuned.__name__)
            return cast(T, function(device, *arguments, **named))

    return on_device
