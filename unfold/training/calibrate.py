"""The stage that fits a structured detector's calibration networks to convergence.

They read the last layer, which takes nearly all the time. So their inputs are drawn once, and each network then makes
many passes over them. Batches of the validation stream choose the weights that are kept.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from unfold.detectors.structured.calibration import Calibration, Inputs
from unfold.detectors.structured.pruning import ABSENT
from unfold.detectors.structured.state import StructuredState
from unfold.errors import require
from unfold.frames import Frames, power
from unfold.training.data import Data
from unfold.training.schedule import Schedule

BATCH, DECAY = 96, 0.03
DEVICES = 96  # the likeliest of each frame; the others are surely silent
DRAWS_PER_CHECK, VALIDATIONS = 10, 24  # training draws for each validation draw; validations in all
LEAST_VARIANCE = 0.3


Examples = list[Tensor]  # a network's `Inputs` and then the truth, padded to DEVICES


@torch.no_grad()
def draw_examples(detector: Any, batches: Iterable[Frames]) -> dict[nn.Module, Examples]:
    """For each calibration network that any frame reaches."""
    rows: dict[nn.Module, list[Examples]] = defaultdict(list)
    calls: list[tuple[nn.Module, StructuredState]] = []
    with ExitStack() as hooks:
        for network in detector.children():
            if isinstance(network, Calibration):
                hooks.enter_context(network.register_forward_pre_hook(lambda own, given: calls.append((own, *given))))
        for frames in batches:
            calls.clear()
            detector._see(frames)
            for network, state in calls:
                rows[network].append(_examples(state, frames))
    joined = {network: [torch.cat(part) for part in zip(*each, strict=True)] for network, each in rows.items()}
    return {network: examples for network, examples in joined.items() if len(examples[0])}


def _examples(state: StructuredState, frames: Frames) -> Examples:
    assert frames.active is not None
    scales = (power(frames.y).mean((1, 2)).maximum(frames.noise_var) * frames.length).sqrt()
    near = (state.scale[:, None] / scales - 1).abs() < 1e-5  # a frame's scale identifies it
    truth = frames.active[near.int().argmax(1)]
    truth = (truth if state.kept is None else truth.gather(1, state.kept))[:, None].float()
    features, context, log_odds = Calibration.inputs(state)
    best = log_odds.topk(min(DEVICES, log_odds.shape[2])).indices

    def likeliest(values: Tensor, filler: float = 0) -> Tensor:
        return pad(values.gather(2, best.expand(-1, values.shape[1], -1)), (0, DEVICES - best.shape[2]), value=filler)

    usable = (log_odds.sigmoid().sum((1, 2)) < 0.9 * DEVICES) & (near.sum(1) == 1)
    return [each[usable] for each in (likeliest(features), context, likeliest(log_odds, ABSENT), likeliest(truth))]


def _loss(network: Any, examples: Examples, most_raise: float) -> Tensor:
    """Each frame's cross-entropy over its own posterior variance, so that easy frames count too."""
    inputs, truth = Inputs(*examples[:3]), examples[3]
    log_odds, present = network.correct(inputs, most_raise), inputs.log_odds != ABSENT
    entropy = binary_cross_entropy_with_logits(log_odds, truth, present.float(), reduction="none")
    variance = (inputs.log_odds.sigmoid() * (-inputs.log_odds).sigmoid()).sum(2)
    return (entropy.sum(2) / (variance + LEAST_VARIANCE)).mean()


def calibrate(detector: Any, data: Data, schedule: Schedule, say: Callable[[str], None]) -> dict[str, float]:
    """Fit the networks in place, from their present weights, on one draw for each of the schedule's steps."""
    require(
        isinstance(getattr(detector, "calibration", None), Calibration),
        "calibrate needs stf_structured or ae_structured",
    )
    training = draw_examples(detector, (data.draw("train", step, 0, 0) for step in range(schedule.steps)))
    checks = range(-(-schedule.steps // DRAWS_PER_CHECK))
    validation, summary = draw_examples(detector, (data.draw("validation", number) for number in checks)), {}
    for name, network in detector.named_children():
        if network in training and network in validation:
            loss = partial(_loss, most_raise=detector.limits.most_raise)
            summary[name] = _fit(network, loss, training[network], validation[network], schedule, data.seed)
            counts = len(training[network][0]), len(validation[network][0])
            say(f"Calibrated {name} on {counts[0]} frames: loss {summary[name]:.4f} on {counts[1]} validation frames.")
        elif isinstance(network, Calibration):
            say(f"No frame reached {name}, so it stays as it was.")
    return summary


def _fit(
    target: nn.Module,
    loss: Callable[..., Tensor],
    training: Examples,
    validation: Examples,
    schedule: Schedule,
    seed: int,
) -> float:
    """Leave `target` with the best validated weights, and return their loss."""
    network, steps, best = copy.deepcopy(target).requires_grad_(), schedule.steps, math.inf
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=DECAY)
    generator = torch.Generator().manual_seed(seed)
    for step in range(steps + 1):
        if step % -(-steps // VALIDATIONS) == 0 or step == steps:
            with torch.no_grad():
                now = float(loss(network, validation))
            if now < best:
                best = now
                target.load_state_dict(network.state_dict())
        optimizer.param_groups[0]["lr"] = schedule.learning_rate * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.zero_grad()
        batch = torch.randint(len(training[0]), (BATCH,), generator=generator)
        loss(network, [each[batch] for each in training]).backward()
        nn.utils.clip_grad_norm_(network.parameters(), schedule.clip)
        optimizer.step()
    return best
