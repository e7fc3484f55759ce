"""The linear steps, and their updates. Each step takes a `NetworkState`, and gives a `RowObservation`."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from unfold.detectors.amp.mmv import RowObservation, RowPosterior, times
from unfold.detectors.classic.state import Factor, FreeMatrix, NetworkState, remembered
from unfold.frames import power, summed

RIDGE = 0.01
LARGEST_STEP = 1.9  # over the spectral norm of BΦ; past 2, an iteration without memory diverges
MOST_SLOPE, DAMPING_ODDS = 0.9, 0.3


@remembered
def back_projection(matrix: Tensor, whiten: bool) -> Tensor:
    """B = Φᴴ(ΦΦᴴ + 0.01·I)⁻¹, or else Φᴴ, scaled so that tr BΦ = N."""
    if not whiten:
        return matrix.mH
    back = torch.linalg.solve_ex(matrix @ matrix.mH + RIDGE * torch.eye(len(matrix)).to(matrix), matrix)[0].mH
    return back * (len(back) / (back * matrix.T).sum().real)


@remembered
def safe_step(matrix: Tensor, whiten: bool) -> Tensor:
    """The largest γ ≤ 1 for which x ← x + γB(Y − Φx) is stable."""
    back = back_projection(matrix, whiten)
    return (LARGEST_STEP / torch.linalg.eigvalsh((matrix @ back).detach())[-1]).clamp_max(1)


@remembered
def eigenbasis(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """s, Uᴴ and UᴴΦ, for ΦΦᴴ = U·diag(s)·Uᴴ."""
    values, vectors = torch.linalg.eigh((matrix @ matrix.mH).detach())
    return values.clamp_min(0)[:, None], vectors.mH, vectors.mH @ matrix


def mean_power(values: Tensor) -> Tensor:
    return power(values).mean((1, 2, 3), keepdim=True).clamp_min(1e-12)


def of_layer(matrices: Tensor, depth: int) -> Tensor:
    """A layer's own matrix, or the one that all share. That is a view, whose gradient needs no copy."""
    return matrices.squeeze(0) if len(matrices) == 1 else matrices[min(depth, len(matrices) - 1)]


def _gain(back: Tensor) -> Tensor:
    """Of the power of white noise, through B."""
    return torch.linalg.vector_norm(back).square() / len(back)


def _scheduled(state: NetworkState, mean: Tensor, gain: Tensor, decay: float, depth: int) -> RowObservation:
    """τ² from an assumed power of Y − Φx, which falls from 1 to σ², for a step that does not form that residual.

    Learned steps are too long to be stable unless the thresholds keep x sparse. So if the step u − x shows a residual
    above Y's own power, the excess counts too, and the thresholds rise with it.
    """
    assumed = state.noise + decay ** (depth + 1)
    excess = (mean_power(mean - state.message) - gain).relu() if depth else 0
    return RowObservation(mean, gain * assumed + excess)


class ListaStep(nn.Module):
    """u = BY + Sx. They start as ISTA's, B = γ·`back_projection` and S = I − BΦ. It learns both."""

    def __init__(self, layers: int, tied: bool, whiten: bool, decay: float) -> None:
        super().__init__()
        rows, self.whiten, self.decay = 1 if tied else layers, whiten, decay
        self.size, self.back, self.lateral = Factor(None, rows), FreeMatrix(rows), FreeMatrix(rows)

    def bind(self, length: int, rows: int, real: bool) -> None:
        self.back.bind(rows, length, real)
        self.lateral.bind(rows, rows, real)

    def prepare(self, matrix: Tensor) -> tuple[Tensor, ...]:
        start = back_projection(matrix, self.whiten)
        start = start * safe_step(matrix, self.whiten)
        typical = power(start.detach()).mean().sqrt()
        back = self.size.raw.exp().to(typical)[:, None, None] * self.back(start, typical)
        if self.lateral.raw is None:  # S·x is then x − BΦx, which needs no N×N matrix
            return (back,)
        return back, self.lateral(torch.eye(len(start)).to(matrix) - back @ matrix, typical)

    def matrices(self, matrix: Tensor) -> dict[str, Tensor]:
        return dict(zip("BS", self.prepare(matrix), strict=True))

    def match(self, weights: tuple[Tensor, ...], y: Tensor) -> Tensor | None:
        return times(of_layer(weights[0], 0), y) if len(weights[0]) == 1 else None

    def forward(self, state: NetworkState, depth: int) -> RowObservation:
        back, *lateral = (of_layer(each, depth) for each in state.weights)
        if depth == 0 or lateral:
            mean = times(back, state.y) if state.matched is None else state.matched
            mean = mean + times(lateral[0], state.message) if depth else mean
        else:
            mean = state.message + times(back, state.y - times(state.matrix, state.message))
        return _scheduled(state, mean, _gain(back), self.decay, depth)


class AlistaStep(nn.Module):
    """u = x + γ·Wᴴ(Y − Φx), with W = (ΦΦᴴ)⁻¹Φ scaled so that each w_nᴴφ_n = 1. It learns γ."""

    def __init__(self, layers: int, tied: bool, decay: float) -> None:
        super().__init__()
        self.size, self.decay = Factor("step_size", 1 if tied else layers), decay

    def prepare(self, matrix: Tensor) -> tuple[Tensor, ...]:
        back = back_projection(matrix, True)
        step = safe_step(matrix, True)
        return (step * back / (back * matrix.T).sum(1, keepdim=True).real,)

    def matrices(self, matrix: Tensor) -> dict[str, Tensor]:
        return {"W": self.prepare(matrix)[0].mH}

    def forward(self, state: NetworkState, depth: int) -> RowObservation:
        size, back = self.size(depth), state.weights[0]
        residual = state.y - times(state.matrix, state.message) if depth else state.y
        gain = size.square() * _gain(back)
        return _scheduled(state, state.message + times(back, size * residual), gain, self.decay, depth)


class PlainUpdate(nn.Module):
    """x ← η(u)."""

    def forward(self, state: NetworkState, seen: RowObservation, posterior: RowPosterior, depth: int) -> NetworkState:
        x, strength = posterior.estimate, summed(power(seen.mean.detach()), 3)
        return replace(state, estimate=x, message=x, log_odds=posterior.log_odds, strength=strength)


class LampStep(nn.Module):
    """u = x + Bv,  τ² = ‖v‖²/L times the gain of B. It learns B, from `back_projection`."""

    def __init__(self, layers: int, tied: bool, whiten: bool) -> None:
        super().__init__()
        rows, self.whiten = 1 if tied else layers, whiten
        self.size, self.back = Factor(None, rows, pace=0.3), FreeMatrix(rows)

    def bind(self, length: int, rows: int, real: bool) -> None:
        self.back.bind(rows, length, real)

    def prepare(self, matrix: Tensor) -> tuple[Tensor, ...]:
        start = back_projection(matrix, self.whiten)
        return (self.back(start, power(start.detach()).mean().sqrt()),)

    def matrices(self, matrix: Tensor) -> dict[str, Tensor]:
        return {"B": torch.stack([self.size(row) * back for row, back in enumerate(self.prepare(matrix)[0])])}

    def forward(self, state: NetworkState, depth: int) -> RowObservation:
        size, back = self.size(depth), of_layer(state.weights[0], depth)
        variance = size.square() * _gain(back) * mean_power(state.residual)
        return RowObservation(state.message + times(back, size * state.residual), variance)


def _slope(posterior: RowPosterior) -> Tensor:
    """The mean η′ of each block: F×B×1×1."""
    return posterior.jacobian[..., :1, :1].real


class OnsagerUpdate(PlainUpdate):
    """v ← Y − Φx + b·v, with b = (N/L)·mean η′. A b above one would make v grow without end, so it stops there."""

    def forward(self, state: NetworkState, seen: RowObservation, posterior: RowPosterior, depth: int) -> NetworkState:
        length, rows = state.matrix.shape
        memory = (rows / length * _slope(posterior)).clamp_max(1) * state.residual
        residual = state.y - times(state.matrix, posterior.estimate) + memory
        return replace(super().forward(state, seen, posterior, depth), residual=residual)


class LvampStep(nn.Module):
    """The extrinsic part of the LMMSE estimate under X ~ N(r, v), through ΦΦᴴ = U·diag(s)·Uᴴ:

        g = v/(v·s + σ²),  α = Σ g·s/N,  u = r + ΦᴴU·diag(g)·Uᴴ(Y − Φr)/α,  τ² = v·(1/α − 1).

    v is measured on Y − Φr. It learns σ², as a multiple of the stated one.
    """

    def __init__(self, layers: int, tied: bool) -> None:
        super().__init__()
        self.noise = Factor("noise_factor", 1 if tied else layers)

    def prepare(self, matrix: Tensor) -> tuple[Tensor, ...]:
        return eigenbasis(matrix)

    def match(self, weights: tuple[Tensor, ...], y: Tensor) -> Tensor:
        return times(weights[1], y)

    def forward(self, state: NetworkState, depth: int) -> RowObservation:
        (values, turn, turned), (length, rows) = state.weights, state.matrix.shape
        matched = times(turn, state.y) if state.matched is None else state.matched
        residual, noise = matched - times(turned, state.message), self.noise(depth) * state.noise
        variance = (mean_power(residual) - state.noise).maximum(0.1 * state.noise) * length / rows
        gain = variance / (variance * values + noise)
        share = ((gain * values).sum(2, keepdim=True) / rows).clamp_max(1 - 1e-6)
        return RowObservation(state.message + times(turned.mH, gain / share * residual), variance * (1 / share - 1))


class ExtrinsicUpdate(PlainUpdate):
    """r ← (x − d·u)/(1 − d), with d = mean η′: the part of x that did not come from u.

    It diverges if d passes L/N, so d stops short of that. Short sequences also need r to be damped, which it learns.
    """

    def __init__(self, layers: int) -> None:
        super().__init__()
        self.damping = Factor("damping_factor", layers, pace=2)

    def forward(self, state: NetworkState, seen: RowObservation, posterior: RowPosterior, depth: int) -> NetworkState:
        length, rows = state.matrix.shape
        slope, odds = (
            _slope(posterior).clamp_max(MOST_SLOPE * min(length / rows, 1)),
            self.damping(depth) * DAMPING_ODDS,
        )
        message = (posterior.estimate - slope * seen.mean) / (1 - slope)
        message = (message + odds * state.message) / (1 + odds) if depth else message
        return replace(super().forward(state, seen, posterior, depth), message=message)
