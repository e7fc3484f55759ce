"""Resume states up to version 3, which had a layout of their own, as Lightning's checkpoints."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
from torch import Tensor

from unfold.io.checkpoint import read_checkpoint
from unfold.io.training_state import RECORD, unpack, write_state


def upgrade_state(path: Path, best: Path, module: Any, callbacks: list[Any]) -> None:
    """Rewrite the file, if it is of an earlier format. `best` has the weights that the run has kept."""
    tensors, record = read_checkpoint(path, "training")
    if "lightning" not in record:
        progress, states = record["progress"], unpack(record["progress"].pop("packed", None), tensors) or {}
        checkpoint = _as_lightning_checkpoint(tensors, progress, states, module, callbacks)
        kept = read_checkpoint(best, "detector")[0] if best.exists() else {}
        checkpoint |= {"best_weights": {f"detector.{key}": value for key, value in kept.items()}, RECORD: record}
        write_state(path, checkpoint | {"pytorch-lightning_version": lightning.__version__})


def _as_lightning_checkpoint(
    tensors: Mapping[str, Tensor],
    progress: Mapping[str, Any],
    states: Mapping[str, Any],
    module: Any,
    callbacks: list[Any],
) -> dict[str, Any]:
    """`states` are the unpacked ones that version 3 added. What an earlier one lacks is as a new run makes it."""
    optimizer, schedulers = module.schedule.build(module, progress["step"])
    optimizer_state = optimizer.state_dict() | states.get("optimizer", {})
    weights = {}
    for name, tensor in tensors.items():
        owner, _, key = name.partition("/")
        if owner.isdigit():
            optimizer_state["state"].setdefault(int(owner), {})[key] = tensor
        elif owner != "packed":
            weights[f"{owner}.{key}"] = tensor
    if module.schedule.scheduler is None:  # the rate was then set just before each step
        for group, now in zip(optimizer_state["param_groups"], optimizer.param_groups, strict=True):
            group["lr"] = now["lr"] if schedulers else group["lr"]
    return {
        "state_dict": weights,
        "optimizer_states": [optimizer_state],
        "lr_schedulers": [states.get("scheduler") or each["scheduler"].state_dict() for each in schedulers],
        "callbacks": {each.state_key: own for each, own in zip(callbacks, states.get("callbacks", []), strict=False)},
    }
