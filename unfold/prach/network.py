"""The unfolded network: sparse Bayesian learning (Tipping, 2001; Wipf and Rao, 2007) with a learned step.

Each column a has a power γ, so that y is CN(0, Σ) on each antenna, with Σ = σ²I + Σγ·aaᴴ. A layer finds

    s = aᴴΣ⁻¹a,    t = mean |aᴴΣ⁻¹y|²/s,    t₀ = mean ‖Σ⁻¹y‖²/tr Σ⁻¹,

and takes the step γ ← γ·t·f and σ² ← σ²·t₀·f₀. Sparse Bayesian learning has f = f₀ = 1. Here a small convolutional
network along delay gives them, and each preamble's log-odds. No weight depends on the cell or on the antennas.

Shapes use F occasions, M antennas, and W delays for each of the 64 preambles.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unfold.errors import require
from unfold.frames import Detection, Frames, power
from unfold.layers import Codebook, Layer, Unrolled
from unfold.prach.cell import Cell
from unfold.prach.dictionary import Dictionary, dictionary_of
from unfold.prach.standard import SHORT

LEAST_NOISE, LEAST_POWER = 1e-3, 1e-6  # of y's power: Σ stays within float32, and a column can come back
LOW_RANK = 64  # columns that a long sequence's Σ holds exactly
LARGEST_LOG_FACTOR = 4.0
SURE_LOG_ODDS = 4.0


class AlignedFrames(Frames):
    """Sums of the repeats, F×L×M, on the cell's preambles. `noise_var` is only a lower bound, and may be zero."""

    cell: Cell

    @classmethod
    def of(cls, cell: Cell, y: np.ndarray, least_noise: np.ndarray, active: Tensor | None = None) -> Frames:
        return Frames(y, dictionary_of(cell).preambles.T, least_noise, 1, y.shape[2], active=active).but(cls, cell=cell)


@dataclass(frozen=True)
class State:
    dictionary: Dictionary
    y: Tensor  # F×L×M, of unit power
    scale: Tensor  # the amplitude that y was divided by: F×1×1
    powers: Tensor  # γ: F×64×W
    noise_var: Tensor  # σ²: F×1×1
    least_noise: Tensor  # F×1×1
    channels: Tensor  # the posterior means γ·aᴴΣ⁻¹y: F×M×64×W
    log_odds: Tensor  # F×64


class Levels(NamedTuple):
    matched: Tensor  # aᴴΣ⁻¹y: F×M×64×W
    precision: Tensor  # s: F×64×W
    level: Tensor  # t: F×64×W
    noise_level: Tensor  # t₀: F×1×1


class Factors(NamedTuple):
    of_powers: Tensor  # f: F×64×W
    of_noise: Tensor  # f₀: F×1×1
    log_odds: Tensor  # F×64


class WhiteningStep(nn.Module):
    """Takes a `State`, and gives its `Levels`."""

    def forward(self, state: State, depth: int) -> Levels:
        dictionary = state.dictionary
        whitened, precision, trace = (self.dense if dictionary.length <= SHORT else self.low_rank)(state)
        matched = dictionary.windows(dictionary.correlate(whitened.mT))
        precision = precision.clamp_min(1 / dictionary.length)  # that of a column with all of y's power
        noise_level = power(whitened).sum(1).mean(1) / trace
        return Levels(matched, precision, power(matched).mean(1) / precision, noise_level[:, None, None])

    @staticmethod
    def dense(state: State) -> tuple[Tensor, Tensor, Tensor]:
        """Σ⁻¹y, s and tr Σ⁻¹."""
        covariance = state.dictionary.covariance(state.powers)
        covariance.diagonal(0, 1, 2).add_(state.noise_var[:, 0])
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance).L)
        return inverse @ state.y, state.dictionary.quadratic(inverse), inverse.diagonal(0, 1, 2).real.sum(1)

    @staticmethod
    def low_rank(state: State) -> tuple[Tensor, Tensor, Tensor]:
        """The same, with all but the strongest columns as white noise ν. Woodbury's identity gives νΣ⁻¹ = I − QQᴴ."""
        dictionary, y = state.dictionary, state.y
        powers, at = state.powers.flatten(1).topk(LOW_RANK)
        white = state.noise_var + (state.powers.sum((1, 2)) - powers.sum(1)).relu()[:, None, None] / dictionary.length
        rows = (
            dictionary.columns(at // state.powers.shape[2], dictionary.delays.flatten()[at]) * powers[..., None].sqrt()
        )
        root = torch.linalg.cholesky_ex(rows @ rows.mH + white * torch.eye(LOW_RANK)).L
        q = torch.linalg.solve_triangular(root, rows, upper=False).mT
        explained = LOW_RANK * dictionary.levels(q.mT)
        trace = (dictionary.length - power(q).sum((1, 2))) / white.flatten()
        return (y - q @ (q.mH @ y)) / white, (1 - explained) / white, trace


class FactorNetwork(nn.Module):
    """One layer's weights. It sees each column among its neighbours, each preamble, and the occasion as a whole."""

    def __init__(self, hidden: int, taps: int) -> None:
        super().__init__()
        self.along_delay = nn.Conv1d(3, hidden, taps, padding=taps // 2)
        self.of_preamble = nn.Sequential(
            nn.Linear(2 * hidden + 6, 4 * hidden), nn.SiLU(), nn.Linear(4 * hidden, hidden + 3)
        )
        self.to_factor = nn.Parameter(torch.zeros(hidden))
        with torch.no_grad():  # so that it starts as sparse Bayesian learning
            for weights in self.of_preamble[2].parameters():
                weights[hidden:] = 0

    def forward(self, state: State, seen: Levels) -> Factors:
        count, antennas, preambles, delays = seen.matched.shape
        resolved = (state.powers * seen.precision).clamp(1e-8, 0.99)  # γs: the share of Σ along a that is a's own
        level_without = seen.level / (1 - resolved)  # t, if Σ left that column out
        columns = torch.stack([seen.level.log1p(), level_without.log1p(), resolved.log() / 4 + 1], 2)
        hidden = self.along_delay(columns.flatten(0, 1)).relu().unflatten(0, (count, preambles))

        peaks, evidence = hidden.amax(3), (resolved * seen.level).sum(2, keepdim=True)
        sizes = torch.tensor([antennas, preambles * delays / state.y.shape[1]]).log() / 2
        whole = [peaks.mean(1, keepdim=True), state.noise_var.log() / 2, seen.noise_level.log(), sizes.to(peaks)]
        own = [peaks, (evidence + 1e-3).log() / 2, (antennas * evidence).log1p()]
        outputs = self.of_preamble(torch.cat([*own, *(each.expand(count, preambles, -1) for each in whole)], 2))
        bias, shared, noise, log_odds = outputs.split([len(self.to_factor), 1, 1, 1], 2)

        log_factor = self.to_factor @ (hidden + bias[..., None]).relu() + shared
        factor = (LARGEST_LOG_FACTOR * (log_factor / LARGEST_LOG_FACTOR).tanh()).exp()
        return Factors(factor, noise.mean(1, keepdim=True).tanh().exp(), 4 * log_odds[..., 0] - 2)


class LearnedFactors(nn.Module):
    """Takes a `State` and its `Levels`, and gives `Factors`."""

    def __init__(self, layers: int, hidden: int, taps: int) -> None:
        super().__init__()
        self.networks = nn.ModuleList(FactorNetwork(hidden, taps) for _ in range(layers))

    def forward(self, state: State, seen: Levels, depth: int) -> Factors:
        return self.networks[depth](state, seen)


class PowerUpdate(nn.Module):
    def forward(self, state: State, seen: Levels, factors: Factors, depth: int) -> State:
        return replace(
            state,
            powers=(state.powers * seen.level * factors.of_powers).clamp(LEAST_POWER, state.dictionary.length),
            noise_var=(state.noise_var * seen.noise_level * factors.of_noise).maximum(state.least_noise),
            channels=(state.powers[:, None] * seen.matched).detach(),
            log_odds=factors.log_odds,
        )


class Network(Unrolled[State]):
    """It takes `AlignedFrames`. Its detection has the delay, in samples, and the channel of each strongest column."""

    def __init__(self, layers: int = 8, hidden: int = 8, taps: int = 9, mode: str = "fast") -> None:
        require(mode == "fast", "the PRACH network runs in float32, so its mode must be fast")
        super().__init__(Layer(WhiteningStep(), LearnedFactors(layers, hidden, taps), PowerUpdate()), layers)

    def frame_entries(self, frames: Frames) -> int:
        return frames.length * min(frames.length, 2 * LOW_RANK)

    def start(self, frames: Frames, codebook: Codebook) -> State:
        """Half of the power, or more, is noise, and the columns share the other half."""
        assert isinstance(frames, AlignedFrames)
        dictionary, scale = dictionary_of(frames.cell), power(frames.y).mean((1, 2), keepdim=True).sqrt() + 1e-15
        shape = (len(frames), *dictionary.index.shape)
        powers = scale.new_full(shape, frames.length / math.prod(shape[1:]) / 2)
        least = (frames.noise_var.view_as(scale) / scale.square()).clamp(LEAST_NOISE, 1)
        channels, log_odds = frames.y.new_zeros(len(frames), 1, 1, 1), scale.new_zeros(shape[:2])
        return State(dictionary, frames.y / scale, scale, powers, least.clamp_min(0.5), least, channels, log_odds)

    def finished(self, old: State, new: State) -> Tensor:
        """Two layers in a row are sure of every preamble, and agree."""
        return (old.log_odds * new.log_odds.sign()).minimum(new.log_odds.abs()).amin(1) > SURE_LOG_ODDS

    def decide(self, state: State, depth: int) -> Detection:
        place = power(state.channels).sum(1).argmax(2)
        estimate = state.channels.take_along_dim(place[:, None, :, None], 3)[..., 0].mT * state.scale
        found = Detection.joint(state.log_odds.sigmoid(), 0.5, torch.zeros_like(place)[..., None], estimate, depth + 1)
        return replace(found, log_odds=state.log_odds, delay=state.dictionary.delays.T.gather(0, place))
