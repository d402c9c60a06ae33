"""The training loop."""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

from training.model import Network

_WARM_UP, _COOL_DOWN = 0.03, 0.6  # shares of the steps
_REPORTS = 10


def _loss(logits: torch.Tensor, label: torch.Tensor) -> torch.Tensor:
    """Cross-entropy, and Dice so that thin faults are not drowned by the rock around them."""
    found = logits.sigmoid()
    dice = 2 * (found * label).sum() / ((found * found).sum() + (label * label).sum() + 100)
    return 4 * functional.binary_cross_entropy_with_logits(logits, label) + 1 - dice


def fit(
    network: Network,
    batch: Callable[[float], np.ndarray],
    steps: int,
    validate: Callable[[], float] | None = None,
) -> None:
    """`batch(share of the steps done)` gives (channels and then the label, example, ...)."""
    torch.set_flush_denormal(True)
    matrices = [layer.matrix for layer in network.layers]
    norms = [p for layer in network.layers for p in layer.norm.parameters()]
    optimisers = (
        torch.optim.Muon(matrices, 6e-3, 0.05, 0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(norms, 1e-2, weight_decay=0),
    )

    def rate(step: int) -> float:
        return min((step + 1) / (_WARM_UP * steps), 1, (1 - step / steps) / _COOL_DOWN)

    schedules = [torch.optim.lr_scheduler.LambdaLR(each, rate) for each in optimisers]
    halved = torch.cpu._is_avx512_bf16_supported()  # twice as fast where the processor has it
    losses, started = [], time.process_time()
    for step in range(1, steps + 1):
        arrays = torch.from_numpy(batch(step / steps))
        with torch.autocast("cpu", torch.bfloat16, enabled=halved):
            logits = network.train()(arrays[:-1].transpose(0, 1))
        loss = _loss(logits.float(), arrays[-1])
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
        losses.append(loss.item())
        if validate and step % max(steps // _REPORTS, 1) == 0:
            minutes = (time.process_time() - started) / 60
            print(
                f"Step {step}, {minutes:.1f} min: loss {np.mean(losses):.3f}, "
                f"validation F1 {validate():.3f}",
                flush=True,
            )
            losses.clear()
