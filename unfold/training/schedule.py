"""The optimiser, its learning rate, and the depth that the loss sees at each step."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from unfold.errors import check_flag, check_int, check_positive, require

LAYERWISE_SHARE = 0.75  # of the steps, over which the layers are added


class WarmCosine(LRScheduler):
    """The rate rises linearly for `warmup` steps, and falls along a cosine until `steps`."""

    def __init__(self, optimizer: Optimizer, warmup: int, steps: int, done: int) -> None:
        self.warmup, self.steps = warmup, steps
        for group in optimizer.param_groups:
            group["initial_lr"] = group["lr"]
        super().__init__(optimizer, done - 1)

    def get_lr(self) -> list[Any]:
        rise = min(1, (self.last_epoch + 1) / (self.warmup + 1))
        return [rate * rise * (1 + math.cos(math.pi * self.last_epoch / self.steps)) / 2 for rate in self.base_lrs]


@dataclass(frozen=True)
class Schedule:
    """Adam on `WarmCosine`, unless a user gives an `optimizer` or a `scheduler`."""

    steps: int
    every: int  # steps between validations
    learning_rate: float
    warmup: int
    clip: float
    codebook_rate: float
    optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = None
    scheduler: Callable[[Optimizer], Any] | None = None
    layerwise: bool = False

    def __post_init__(self) -> None:
        check_int("trainer.max_steps", self.steps)
        check_int("validation.every", self.every)
        check_int("optimizer.warmup", self.warmup, 0)
        for key in ("learning_rate", "codebook_rate", "clip"):
            check_positive(f"optimizer.{key}", getattr(self, key))
        check_flag("layerwise", self.layerwise)
        require(self.scheduler is None or callable(self.scheduler), "scheduler must be a function of the optimiser")

    def build(self, module: nn.Module, done: int = 0, parts: int = 1) -> tuple[Optimizer, list[dict[str, Any]]]:
        """For the detector's parameters and then the codebook's, with Lightning's configuration of any scheduler."""
        if self.optimizer is None:
            rated = zip(module.children(), (self.learning_rate, self.codebook_rate), strict=False)
            groups = [{"params": list(part.parameters()), "lr": rate} for part, rate in rated]
            optimizer: Optimizer = torch.optim.Adam(groups, betas=(0.9, 0.98), foreach=True)
        else:
            optimizer = self.optimizer([each for each in module.parameters() if each.requires_grad])
            require(
                isinstance(optimizer, Optimizer), f"optimizer must give an Optimizer, not {type(optimizer).__name__}"
            )
        if self.scheduler is None and self.optimizer is not None:
            return optimizer, []
        own = (
            WarmCosine(optimizer, self.warmup, self.steps, done)
            if self.scheduler is None
            else self.scheduler(optimizer)
        )
        config = {"interval": "step", **(own if isinstance(own, Mapping) else {"scheduler": own})}
        if isinstance(config["scheduler"], ReduceLROnPlateau):  # it takes each validation's score
            config = {"monitor": "validation/score", "strict": False} | config  # a resumed run starts without one
            config |= {"interval": "step", "frequency": self.every * parts}
        return optimizer, [config]

    def depth(self, step: int, layers: int) -> int:
        """How many layers the loss sees."""
        added = 1 + int(step * (layers - 1) / (LAYERWISE_SHARE * self.steps))
        return min(added, layers) if self.layerwise and step < self.steps - 1 else layers
