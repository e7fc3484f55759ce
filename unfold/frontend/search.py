"""Joint detection of activity, delays and carrier frequency offsets: a grid search, refined by Gauss-Newton steps."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.errors import check_flag, check_number
from unfold.frames import Detection, Frames, energy, take
from unfold.frontend.covariance import RESOLUTION, Covariance, Waveforms, by_group, sent_sequences, strongest_devices
from unfold.frontend.dictionary import Dictionary, Whitened, arriving, shift_of, with_shift
from unfold.frontend.wrapper import Run, Wrapper, in_parts, joined, put_layers

NEGLIGIBLE = 0.1  # of σ²: a model that misses more of the signal than this leaves false alarms from leakage
NEWTON_STEPS, NUDGE = 3, 1e-4  # the derivatives are finite differences over NUDGE


class DelayOffsetSearch(Wrapper):
    """1. Detect on the grid, with what the grid misses counted as noise.
    2. Refine the delays and the offsets of the devices that were found.
    3. Detect again, a frame at a time, with only each device's own copy. That is done where the grid's error is not
       negligible, where groups share a copy, and for a detector that has no way to take `one_copy` of each device.

    Args:
        max_offset: in cycles over L samples. The whole delays of the frames' guard are always searched.
        fractional_delays: whether to search between the whole delays too.
        only_grid: stop after step 1, as training and a detector whose weights belong to the grid must.
    """

    def __init__(
        self,
        inner: Any,
        max_offset: float | None = None,
        fractional_delays: bool = False,
        *,
        one_copy: bool = False,
        only_grid: bool = False,
    ) -> None:
        super().__init__(inner)
        check_number("max_offset", 0 if max_offset is None else max_offset, 0)
        check_flag("fractional_delays", fractional_delays)
        self.max_offset, self.fractional_delays = max_offset, fractional_delays
        self.one_copy, self.only_grid = one_copy, only_grid

    def reaching(self, max_offset: float) -> "DelayOffsetSearch":
        """The same search, over other offsets."""
        other = copy.copy(self)
        other.max_offset = max_offset
        return other

    def around(self, run: Run, frames: Frames) -> list[Detection]:
        dictionary = Dictionary.of(frames, self.max_offset, self.fractional_delays)
        if dictionary.synchronous:
            return run(frames.but(Frames, codebook=dictionary.matrix) if isinstance(frames, Whitened) else frames)
        return in_parts(partial(self.search, run, dictionary), frames, dictionary.matrix.shape[1])

    def search(self, run: Run, dictionary: Dictionary, frames: Frames) -> list[Detection]:
        signal = (energy(frames.y.detach(), 1) / frames.y[0].numel() - frames.noise_var).relu()
        missed = dictionary.mismatch * signal
        wide = run(dictionary.widen(frames.but(noise_var=frames.noise_var + missed)))
        layers = [dictionary.fold(found) for found in wide]
        if self.only_grid:
            return layers
        layers[-1] = refined(frames, dictionary, layers[-1], missed / 10)
        several = dictionary.copies > 1 and (self.one_copy or frames.groups > 1)
        again = (missed > NEGLIGIBLE * frames.noise_var) | several
        if not again.any():
            return layers
        new = joined(_on_own_copies(run, dictionary, frames[at], take(layers[-1], at)) for at in again.nonzero())
        new[-1] = refined(frames[again], dictionary, new[-1], missed[again] / 100)
        if layers[-1].misfit is not None and new[-1].misfit is not None:
            # False alarms that have been refined can make a wrong model fit, so a flag from the grid stands.
            new[-1] = replace(new[-1], misfit=new[-1].misfit | layers[-1].misfit[again])
        return put_layers(layers, again, new)


def _on_own_copies(run: Run, dictionary: Dictionary, frame: Frames, found: Detection) -> list[Detection]:
    shift = shift_of(found)
    assert shift is not None
    own = arriving(frame, frame.codebook.T.unflatten(0, (frame.devices, -1)), shift[0].double()).flatten(0, 1).T
    return [with_shift(each, shift) for each in run(dictionary.posed(frame, own))]


def refined(frames: Frames, dictionary: Dictionary, found: Detection, slack: Tensor) -> Detection:
    return with_shift(found, _newton(frames, dictionary, found, slack)) if dictionary.mismatch else found


@torch.no_grad()
def _newton(frames: Frames, dictionary: Dictionary, found: Detection, slack: Tensor) -> Tensor:
    """Gauss-Newton on the likelihood of Y, with the channels integrated out: F×K×2.

    With a_k a device's sequence, d_k its derivative and x_k its LMMSE channel, the gradient is 2·Re d_kᴴΣ⁻¹Y·x_kᴴ and
    the information 2·Re (d_kᴴΣ⁻¹d_l)(x_l·x_kᴴ), summed over the groups. The prior is a cell of the grid.
    """
    frames, shift = frames.to(torch.complex128), shift_of(found)
    assert shift is not None
    axes = {number: axis for number, axis in enumerate((dictionary.delays, dictionary.offsets)) if axis.step}
    devices, powers = strongest_devices(found, found.active.sum(1).clamp_max(2 * frames.length))
    powers, numbers, y = powers.double()[:, None], list(axes), by_group(frames.y, frames.antennas)
    noise = (frames.noise_var + slack).maximum(RESOLUTION**2 * powers.sum((1, 2))).clamp_min(1e-300)
    each = torch.arange(len(frames), device=y.device)[:, None]
    own = start = shift[each, devices].double()
    prior = own.new_tensor([12 / axis.step**2 for axis in axes.values()]).repeat_interleave(devices.shape[1])
    low, high, cell = (
        own.new_tensor([getattr(axis, key) for axis in axes.values()]) for key in ("low", "high", "step")
    )
    for _ in range(NEWTON_STEPS):
        columns = sent_sequences(frames, found, devices, own)  # F×G×R×n
        nudged = (sent_sequences(frames, found, devices, own + NUDGE * torch.eye(2).to(own)[at]) for at in numbers)
        slopes = torch.cat([(moved - columns) / NUDGE for moved in nudged], 3)
        inverse = Covariance(Waveforms(columns, powers), noise).inverse
        whitened = inverse @ y
        x = (powers[..., None] * (columns.mH @ whitened)).repeat(1, 1, len(axes), 1)
        gradient = 2 * ((slopes.mH @ whitened) * x.conj()).real.sum((1, 3))
        information = 2 * ((slopes.mH @ inverse @ slopes) * (x @ x.mH).mT).real.sum(1) + prior.diag()
        step = torch.linalg.solve(information, gradient - prior * (own - start)[..., numbers].mT.flatten(1))
        own = own.clone()
        own[..., numbers] = (own[..., numbers] + step.view(len(own), len(axes), -1).mT.clamp(-cell, cell)).clamp(
            low, high
        )
    return shift.index_put((each, devices), own.to(shift))
