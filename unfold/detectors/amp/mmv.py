"""MMV-AMP (Liu and Yu, IEEE TSP 2018): AMP whose denoiser takes a whole row of X at once.

A *block* is the columns that share an index: each group's M or, if I = 1, all C. Arrays are F×B×(L or N)×W, for B
blocks of W columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from unfold.detectors.amp.rules import safe_logit
from unfold.detectors.amp.settings import CONSTANT, Learning
from unfold.detectors.amp.state import divergence_limit
from unfold.detectors.base import strongest_index
from unfold.detectors.codebook import Codebook
from unfold.detectors.loop import Layer, Unrolled
from unfold.errors import check_choice, check_number
from unfold.frames import Detection, Frames, power, summed

FIRST_LOAD = 0.5  # EM starts from this many active devices for each entry of a sequence
TINY = 1e-20


@dataclass(frozen=True)
class MmvState:
    """In units that give Y a mean power of one, and Φ's columns unit norm."""

    codebook: Codebook
    antennas: int
    scale: Tensor  # the amplitude that Y was divided by: F×1×1×1
    y: Tensor  # F×B×L×W
    estimate: Tensor  # X: F×B×N×W
    residual: Tensor  # R: F×B×L×W
    gains: Tensor  # β: F×1×N×1 if known, or else one for all, F×1×1×1
    activity: Tensor  # ε: F×1
    log_odds: Tensor  # of each device: F×K


@dataclass(frozen=True)
class RowObservation:
    mean: Tensor  # u: F×B×N×W
    variance: Tensor  # τ²: F×1×1×1


@dataclass(frozen=True)
class RowPosterior:
    support: Tensor  # π: F×B×N×1
    estimate: Tensor  # x: F×B×N×W
    jacobian: Tensor  # J, the mean over n of ∂x_n/∂u_n: F×B×W×W
    log_odds: Tensor  # F×K


def times(matrix: Tensor, values: Tensor) -> Tensor:
    """matrix @ values, as one product for all the frames and blocks."""
    rows = values.mT
    return (rows.reshape(-1, rows.shape[-1]) @ matrix.T).view(*rows.shape[:-1], -1).mT


def _product(matrix: Tensor, values: Tensor) -> Tensor:
    """matrix @ values. Stacking makes single columns far faster, but must copy wider blocks, which can cost more."""
    return times(matrix, values) if values.shape[-1] == 1 else matrix @ values


class MmvStep(nn.Module):
    """τ² = ‖R‖²/(LC),  u_n = φ_nᴴR + x_n.

    Takes an `MmvState`, and gives a `RowObservation`. It can learn `variance_scale`.
    """

    def __init__(self, learning: Learning = CONSTANT) -> None:
        super().__init__()
        self.variance_scale = learning.setting("variance_scale", 1.0)

    def forward(self, state: MmvState, depth: int) -> RowObservation:
        variance = power(state.residual).mean((1, 2, 3), keepdim=True).clamp_min(1e-12)
        mean = _product(state.codebook.adjoint, state.residual) / state.codebook.norms[:, None] + state.estimate
        return RowObservation(mean, self.variance_scale(depth, variance) * variance)


class RowDenoiser(nn.Module):
    """With k = β/(β+τ²):  𝓛_n = k·‖u_n‖²/τ² + W·ln(1 − k),  logit π_n = logit ε + 𝓛_n,  x_n = π_n·k·u_n,

    ∂x_n/∂u_n = k·π_n·(I + (1 − π_n)·k/τ²·u_nᴴu_n). With I > 1, a device's likelihood is the product over the blocks
    of the mean over its sequences. For a real u, 𝓛 is half of that.

    J tends to a multiple of I in the large system. With `jacobian`="trace" that multiple is used. The whole "matrix"
    rests on the few uncertain rows, and its noise can make the recursion diverge.

    Takes an `MmvState` and a `RowObservation`, and gives a `RowPosterior`. It can learn `log_odds_scale`.
    """

    def __init__(self, jacobian: str = "trace", learning: Learning = CONSTANT) -> None:
        super().__init__()
        check_choice("jacobian", jacobian, ("trace", "matrix"))
        self.jacobian = jacobian
        self.log_odds_scale = learning.setting("log_odds_scale", 1.0)

    def forward(self, state: MmvState, seen: RowObservation, depth: int) -> RowPosterior:
        u, sequences, scale = seen.mean, state.codebook.sequences, self.log_odds_scale(depth, seen.variance)
        gain, width = state.gains / (state.gains + seen.variance), u.shape[3]
        energy, weight = summed(power(u), 3), scale / (1 if u.is_complex() else 2)
        ratio = torch.addcmul(
            -weight * width * (state.gains / seen.variance).log1p(), weight * gain / seen.variance, energy
        )
        if sequences == 1:
            log_odds = safe_logit(state.activity) + summed(ratio, 1).flatten(1)
            support = log_odds.sigmoid()[:, None, :, None].expand_as(ratio)
        else:
            ratio = ratio[..., 0].unflatten(2, (-1, sequences))
            log_odds = safe_logit(state.activity) + (ratio.logsumexp(3) - math.log(sequences)).sum(1)
            support = (log_odds.sigmoid()[:, None, :, None] * ratio.softmax(3)).flatten(2)[..., None]
        shrink = support * gain
        slope = shrink * (1 - support) * (scale * gain / seen.variance)
        identity = torch.eye(u.shape[3]).to(u)
        if self.jacobian == "trace":
            jacobian = torch.addcmul(shrink, slope, energy, value=1 / width).mean(2, keepdim=True) * identity
        else:
            jacobian = shrink.mean(2, keepdim=True) * identity + u.mH @ (slope * u) / u.shape[2]
        return RowPosterior(support, shrink * u, jacobian, log_odds)


class MmvUpdate(nn.Module):
    """R ← Y − ΦX + (N/L)·R·J, with X and R damped by κ. EM then sets ε and, unless the gains are known, β.

    Takes an `MmvState`, a `RowObservation` and a `RowPosterior`, and gives the next state. It can learn `damping` and
    `onsager_scale`.
    """

    def __init__(self, damping: float = 0.3, estimate_activity: bool = True, learning: Learning = CONSTANT) -> None:
        super().__init__()
        self.damping = learning.setting("damping", damping)
        self.onsager_scale = learning.setting("onsager_scale", 1.0)
        self.estimate_activity = estimate_activity

    def forward(self, state: MmvState, seen: RowObservation, posterior: RowPosterior, depth: int) -> MmvState:
        codebook, damping = state.codebook, self.damping(depth, state.y)
        (length, rows), devices = codebook.matrix.shape, posterior.log_odds.shape[1]
        onsager = self.onsager_scale(depth, state.y) * rows / length * state.residual @ posterior.jacobian
        residual = state.y - _product(codebook.matrix, posterior.estimate / codebook.norms[:, None]) + onsager
        activity = (posterior.log_odds.sigmoid().sum(1, keepdim=True) + 0.5) / (devices + 1)
        return replace(
            state,
            estimate=damping * state.estimate + (1 - damping) * posterior.estimate,
            residual=damping * state.residual + (1 - damping) * residual,
            gains=state.gains if state.gains.shape[2] > 1 else self.common_gain(state, seen, posterior),
            activity=activity if self.estimate_activity else state.activity,
            log_odds=posterior.log_odds,
        )

    @staticmethod
    def common_gain(state: MmvState, seen: RowObservation, posterior: RowPosterior) -> Tensor:
        """β = Σπ·(k²·‖u‖²/W + k·τ²)/Σπ."""
        gain = state.gains / (state.gains + seen.variance)
        moment = gain.square() * power(seen.mean).mean(3, keepdim=True) + gain * seen.variance
        weight = posterior.support + TINY
        return ((weight * moment).sum((1, 2), keepdim=True) / weight.sum((1, 2), keepdim=True)).clamp_min(TINY)


def first_state(frames: Frames, codebook: Codebook, rate: float) -> MmvState:
    """X = 0 and R = Y, with ε = `rate`."""
    blocks, count = 1 if frames.sequences == 1 else frames.groups, frames.y.shape[0]
    received = power(frames.y).mean((1, 2)).maximum(frames.noise_var).view(-1, 1, 1, 1)
    y = frames.y.unflatten(2, (blocks, -1)).transpose(1, 2) / received.sqrt()
    signal = (1 - frames.noise_var.view_as(received) / received).clamp_min(0.1)
    gains = signal * frames.length / (rate * frames.devices)
    if frames.gains is not None:
        known = frames.gains.repeat_interleave(frames.sequences, 1) * codebook.norms.square()
        gains = known[:, None, :, None] / received
    return MmvState(
        codebook=codebook,
        antennas=frames.antennas,
        scale=received.sqrt(),
        y=y,
        estimate=y.new_zeros(count, blocks, codebook.matrix.shape[1], y.shape[3]),
        residual=y,
        gains=gains,
        activity=received.new_full((count, 1), rate),
        log_odds=received.new_zeros(count, frames.devices),
    )


def read_rows(state: MmvState) -> Tensor:
    """X in the frames' own units: F×N×C."""
    return (state.estimate * (state.scale / state.codebook.norms[:, None])).transpose(1, 2).flatten(2)


class MmvAmp(Unrolled[MmvState]):
    """From X = 0 and R = Y. It uses the frames' `gains` if they have any, and ε = `activity_rate` if that is given.

    The log-odds reach thousands, so the score is sigmoid(asinh(log-odds)), which does not round to one.
    """

    reference = "mmv_amp"
    uses_gains = True

    def __init__(
        self,
        *,
        layers: int,
        damping: float,
        threshold: float,
        change_tolerance: float,
        activity_rate: float | None = None,
        jacobian: str = "trace",
        learn: Sequence[str] = (),
        tied: bool | Sequence[str] = False,
        mode: str = "fast",
    ) -> None:
        learning = Learning(learn, tied, layers)
        learning.check(["damping", "threshold", "onsager_scale", "variance_scale", "log_odds_scale"])
        check_number("change_tolerance", change_tolerance, 0)
        if activity_rate is not None:
            check_number("activity_rate", activity_rate, 1e-9, 1 - 1e-9)
        update = MmvUpdate(damping, activity_rate is None, learning)
        super().__init__(Layer(MmvStep(learning), RowDenoiser(jacobian, learning), update), layers, mode)
        self.threshold = learning.setting("threshold", threshold)
        self.change_tolerance, self.activity_rate = change_tolerance, activity_rate
        self.needs_validation = "threshold" not in learn

    def start(self, frames: Frames, codebook: Codebook) -> MmvState:
        rate = self.activity_rate or min(FIRST_LOAD * frames.length / frames.devices, 0.5)
        return first_state(frames, codebook, rate)

    def finished(self, old: MmvState, new: MmvState) -> Tensor:
        """‖ΔX‖² ≤ `change_tolerance`·‖X‖², or the residual has diverged."""
        change, size = (power(part).sum((1, 2, 3)) for part in (new.estimate - old.estimate, old.estimate))
        diverged = power(new.residual).mean((1, 2, 3)) > divergence_limit(size.dtype) ** 0.5
        return (change < self.change_tolerance * size) | diverged

    def decide(self, state: MmvState, depth: int) -> Detection:
        estimate = read_rows(state)
        index = strongest_index(power(estimate.detach()), state.codebook.sequences, state.antennas)
        tamed, threshold = state.log_odds.asinh(), self.threshold(depth, state.log_odds)
        found = Detection.joint(tamed.sigmoid(), threshold, index, estimate, depth + 1)
        return replace(found, log_odds=tamed - safe_logit(threshold))
