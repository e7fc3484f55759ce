"""Interference mitigation: detect, test what is left, and detect again where a test finds something."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from unfold.detectors.base import with_some_noise
from unfold.frames import Detection, Frames, energy, take
from unfold.frontend import interference, offsets
from unfold.frontend.covariance import Fit, by_column, parts_of
from unfold.frontend.dictionary import arriving, shift_of, with_shift
from unfold.frontend.goodness_of_fit import uncertain
from unfold.frontend.near_far import MOST_PASSES, Cancelled, cancel_strong_devices, may_drown
from unfold.frontend.wrapper import Run, Wrapper, joined, put_layers


class InterferenceMitigation(Wrapper):
    """Three stages, in each of which a frame that passes the test keeps its detection bit for bit.

    1. A device that drowns the others is partly cancelled: `near_far`.
    2. Narrowband, impulsive and rank-one interference is estimated and subtracted: `interference`.
    3. Carrier frequency offsets that nobody stated are searched for: `offsets`.

    Args:
        offset_search: makes the inner detector with a search up to a given offset. Without it there is no stage 3.
    """

    def __init__(self, inner: Any, offset_search: Callable[[float], Any] | None = None) -> None:
        super().__init__(inner)
        self.offset_search = offset_search

    def around(self, run: Run, frames: Frames) -> list[Detection]:
        return joined(self.mitigated(run, *part) for part in parts_of(frames, run(frames)))

    def mitigated(self, run: Run, frames: Frames, layers: list[Detection]) -> list[Detection]:
        frames, cancellations = with_some_noise(frames), list[Cancelled]()
        while may_drown(frames).any() and len(cancellations) < MOST_PASSES:  # each uncovers the next weaker devices
            cancelled = cancel_strong_devices(frames, layers[-1])
            if not (strong := cancelled.devices.any(1)).any():
                break
            frames = frames.but(y=frames.y - cancelled.y.to(frames.y))
            layers = put_layers(layers, strong, run(frames[strong]))
            cancellations.append(cancelled)

        fit = Fit.of(frames, layers[-1])
        if (suspects := interference.suspected(fit)).any():
            cleaned, layers = _without_interference(run, frames, layers, suspects)
            frames, fit = cleaned, fit if cleaned is frames else Fit.of(cleaned, layers[-1])

        if self.offset_search is not None:
            layers = _with_offsets(self.offset_search(offsets.REACH), frames, layers, fit)
        for cancelled in cancellations:
            layers = [cancelled.restore(each) for each in layers]
        return layers


def _without_interference(
    run: Run, frames: Frames, layers: list[Detection], suspects: Tensor
) -> tuple[Frames, list[Detection]]:
    """Estimate the interference and the devices in turn, twice."""
    seen, found = frames[suspects], take(layers[-1], suspects)
    fit = Fit.of(seen, found)
    estimate = interference.first_estimate(fit, _all_sequences(seen, found).to(fit.y))
    removed = fit.y - interference.without_shapes(estimate)
    some = energy(removed, 1) > fit.model.noise * frames.y.shape[2]  # more than one sample's noise in each column
    if not some.any():
        return frames, layers

    seen, fit = seen[some], take(fit, some)
    fit = Fit.of(seen, run(_less(seen, removed[some], fit))[-1])
    estimate = interference.second_estimate(take(estimate, some), fit)
    cleaned = _less(seen, fit.y - interference.without_shapes(estimate), fit)
    new = run(cleaned)
    better = _better(new[-1], take(found, some))
    if not better.any():
        return frames, layers
    kept = _within(suspects, _within(some, better))
    y = frames.y.index_put((kept,), cleaned.y[better])
    return frames.but(y=y), _improved(frames, layers, kept, [take(each, better) for each in new])


def _less(frames: Frames, removed: Tensor, fit: Fit) -> Frames:
    """`removed` is a part of Y in the fit's own layout and units."""
    return frames.but(y=frames.y - (by_column(removed) * fit.scale).to(frames.y))


def _better(new: Detection, old: Detection) -> Tensor:
    """Whether to keep a correction: if it saves more than one device, or the model fits only after it. F bool.

    Removing a fault removes its false alarms, or uncovers the devices that it hid. Correcting what is no fault, such as
    real devices that share a direction, leaves doubt instead.
    """
    simpler = _complexity(new) < _complexity(old) - 1
    return simpler if old.misfit is None or new.misfit is None else simpler | (old.misfit & ~new.misfit)


def _complexity(found: Detection) -> Tensor:
    """The expected number of devices, where a toss-up counts as one more: F."""
    probability = found.score.detach().clamp(0, 1)
    return (probability + 4 * probability * (1 - probability)).sum(1)


def _improved(frames: Frames, layers: list[Detection], which: Tensor, new: list[Detection]) -> list[Detection]:
    """A richer model fits more frames, so a flag stands until the detection is certain, of no more devices than L."""
    if (flags := layers[-1].misfit) is not None and new[-1].misfit is not None:
        doubtful = uncertain(new[-1]) | (new[-1].active.sum(1) > frames.length)
        new[-1] = replace(new[-1], misfit=new[-1].misfit | (flags[which] & doubtful))
    return put_layers(layers, which, new)


def _within(outer: Tensor, inner: Tensor) -> Tensor:
    """A mask over the frames of the mask `outer`, as one over all the frames."""
    return outer.index_put((outer,), inner)


def _all_sequences(frames: Frames, found: Detection) -> Tensor:
    """Φ as it arrives, with each device at the delay and the offset that were found for it: F×1×R×N."""
    by_device = frames.codebook.detach().T.unflatten(0, (1, frames.devices, -1))
    return arriving(frames, by_device, shift_of(found)).flatten(1, 2).mT[:, None].expand(len(frames), -1, -1, -1)


def _with_offsets(search: Any, frames: Frames, layers: list[Detection], fit: Fit) -> list[Detection]:
    if layers[-1].offset is None:
        layers = [with_shift(each, each.score.new_zeros(*each.score.shape, 2)) for each in layers]
    suspects = offsets.suspected(frames, layers[-1], fit)
    if not suspects.any():
        return layers
    seen = frames[suspects]
    new = search.trace(seen) if len(layers) > 1 else [search(seen)]
    better = _better(new[-1], take(layers[-1], suspects))
    return _improved(frames, layers, _within(suspects, better), [take(each, better) for each in new])
