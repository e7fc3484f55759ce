"""The four networks: which step, denoiser and update each has."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unfold.detectors import binding
from unfold.detectors.amp.mmv import first_state, read_rows
from unfold.detectors.base import strongest_index
from unfold.detectors.classic import steps
from unfold.detectors.classic.denoisers import BernoulliGaussian, SoftThreshold
from unfold.detectors.classic.state import Factor, NetworkState
from unfold.detectors.codebook import Codebook
from unfold.detectors.loop import Layer, Unrolled
from unfold.detectors.scale import column_norms
from unfold.errors import check_choice, check_flag, check_int, check_number, require
from unfold.frames import Detection, Frames, is_real, power

SHRINKAGES = {"soft": SoftThreshold, "bernoulli_gaussian": BernoulliGaussian}
FIRST_LOAD = 0.3  # the untrained prior has this many active devices for each entry of a sequence


class Network(Unrolled[NetworkState]):
    """From X = 0, on Y scaled to unit power. Untrained it runs on any Φ, and training ties it to one.

    The score is a learned logistic function of the denoiser's evidence.
    """

    one_codebook = needs_validation = True
    reference = "mmv_amp"
    chunk_entries = 2**18

    def __init__(
        self, step: nn.Module, update: nn.Module, *, layers: int, shrinkage: str, threshold: float, mode: str = "fast"
    ) -> None:
        check_choice("shrinkage", shrinkage, SHRINKAGES)
        check_number("threshold", threshold, 0, 1)
        super().__init__(Layer(step, SHRINKAGES[shrinkage](layers), update), layers, mode)
        self.threshold = threshold
        self.slope, self.bias = Factor("score_slope", layers), Factor("score_odds", layers, pace=3)

    def bind(self, frames: Frames) -> None:
        """Tie it to the frames' Φ, and make its matrices."""
        if hasattr(self.layer.step, "bind"):
            matrix = self._surroundings.codebook(self, frames)
            self.layer.step.bind(*matrix.shape, is_real(matrix))  # type: ignore[operator]
        binding.hold(self, frames, frames.sequences)

    def _lacks_weights(self) -> bool:
        return super()._lacks_weights() and hasattr(self.layer.step, "bind")

    def matrices(self) -> dict[str, Tensor]:
        """Those of the step, for Φ's columns at unit norm: layers×n×m, or n×m if they are tied."""
        step: Any = self.layer.step
        require(not self._lacks_weights(), "this network has no matrices until it has its Φ: load it with codebook=phi")
        if not hasattr(self, binding.CODEBOOK) or not hasattr(step, "matrices"):
            return {}
        matrix = self._surroundings.codebook(self, binding.own_frame(self))
        matrix = (matrix.real if is_real(matrix) else matrix) / column_norms(matrix)
        return {name: each.squeeze(0) for name, each in step.matrices(matrix).items()}

    def start(self, frames: Frames, codebook: Codebook) -> NetworkState:
        rate = min(FIRST_LOAD * frames.length / frames.devices, 0.5)
        state, matrix = first_state(frames.but(gains=None), codebook, rate), codebook.matrix / codebook.norms
        y, zeros = state.y, state.estimate
        if frames.real:
            y, zeros, matrix = (each.real.contiguous() for each in (y, zeros, matrix))
        step: Any = self.layer.step
        weights = step.prepare(matrix)
        return NetworkState(
            **vars(replace(state, y=y, residual=y, estimate=zeros)),
            matrix=matrix,
            noise=(frames.noise_var.view_as(state.scale) / state.scale.square()).clamp_min(1e-8),
            message=zeros,
            strength=power(zeros[..., :1]),
            weights=weights,
            matched=step.match(weights, y) if hasattr(step, "match") else None,
        )

    def decide(self, state: NetworkState, depth: int) -> Detection:
        log_odds = self.slope(depth) * (state.log_odds + self.bias(depth).log())
        index = strongest_index(state.strength.transpose(1, 2).flatten(2), state.codebook.sequences, 1)
        estimate = read_rows(state)
        estimate = estimate.to(torch.promote_types(estimate.dtype, torch.complex64))
        index = index.expand(-1, -1, estimate.shape[2] // state.antennas)
        found = Detection.joint(log_odds.sigmoid(), self.threshold, index, estimate, depth + 1)
        return replace(found, log_odds=log_odds)


def _check(layers: int, tied: bool, decay: float = 0.0) -> None:
    check_int("layers", layers)
    check_flag("tied", tied)
    check_number("decay", decay, 0, 1)


class Lista(Network):
    """x ← η(BY + Sx)  (Gregor and LeCun, 2010)."""

    def __init__(self, *, layers: int, tied: bool, whiten: bool, decay: float, **options: Any) -> None:
        _check(layers, tied, decay)
        super().__init__(steps.ListaStep(layers, tied, whiten, decay), steps.PlainUpdate(), layers=layers, **options)


class Alista(Network):
    """x ← η(x + γWᴴ(Y − Φx))  (Liu, Chen, Wang and Yin, 2019)."""

    def __init__(self, *, layers: int, tied: bool, decay: float, **options: Any) -> None:
        _check(layers, tied, decay)
        super().__init__(steps.AlistaStep(layers, tied, decay), steps.PlainUpdate(), layers=layers, **options)


class Lamp(Network):
    """x ← η(x + Bv),  v ← Y − Φx + b·v  (Borgerding, Schniter and Rangan, 2017)."""

    def __init__(self, *, layers: int, tied: bool, whiten: bool, **options: Any) -> None:
        _check(layers, tied)
        super().__init__(steps.LampStep(layers, tied, whiten), steps.OnsagerUpdate(), layers=layers, **options)


class Lvamp(Network):
    """An LMMSE step and η, each passing on its extrinsic part  (Borgerding, Schniter and Rangan, 2017)."""

    def __init__(self, *, layers: int, tied: bool, **options: Any) -> None:
        _check(layers, tied)
        super().__init__(steps.LvampStep(layers, tied), steps.ExtrinsicUpdate(layers), layers=layers, **options)
