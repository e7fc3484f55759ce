"""Hyperparameters that are either constants or learned within a range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from unfold.detectors.amp.features import FEATURE_REFERENCES
from unfold.errors import InputError, check_choice, check_flag, check_int, check_number, require

# name: (lowest, highest, the first layer that it can affect)
RANGES = {
    "damping": (0.0, 0.95, 0),
    "neighbour_weights": (0.0, 2.0, 1),
    "threshold": (0.0, 1.0, 0),
    "onsager_scale": (0.5, 1.5, 1),
    "variance_scale": (0.4, 2.5, 0),
    "log_odds_scale": (0.1, 2.5, 0),
    "prior_weight": (0.0, 2.0, 0),
    "residual_weight": (0.0, 2.0, 0),
    "estimate_damping": (0.0, 0.95, 1),
    "slab_offset": (0.0, 4.0, 0),
    "activity_cap": (0.001, 1.0, 0),
    "log_odds_offset": (-4.0, 4.0, 0),
    "activity_reset": (0.0, 1.0, 1),
    "device_power_weight": (-1.0, 2.0, 0),
    "window_weight": (-2.0, 4.0, 0),
    "row_weight": (-2.0, 4.0, 0),
}
PAPER_SETTINGS = ("damping", "neighbour_weights", "threshold", "log_odds_scale")  # the others are our corrections
INITIAL_SETTINGS = ("prior_weight", "activity_cap")  # they act once, before the first layer
SLOPES = "slopes"  # in `learn`, it lets the other learned settings depend on each frame's features

type Values = float | Sequence[float] | Sequence[Sequence[float]]


class Setting(nn.Module):
    """A scalar in each layer, or a vector for `neighbour_weights`.

    When learned it stays inside its range, and equals `start` to the last bit while `raw` and `slope` are zero.

    Args:
        start: one value for all layers, or a list with one for each layer.
        rows: the number of separately learned values: 0 for a constant, 1 when tied.
        least: raises the lower end of the range.
        has_slope: adds `features @ slope` to `raw`, so that the value differs from frame to frame.
    """

    def __init__(self, name: str, start: Values, rows: int, least: float = -math.inf, has_slope: bool = False) -> None:
        super().__init__()
        self.name, self.start = name, start
        low, self.high, self.first = RANGES[name]
        self.low = max(low, least)
        value_ndim = int(name == "neighbour_weights")
        table = _as_table(name, start, value_ndim)
        self._start_rows, self._value_shape = table.tolist(), tuple(table.shape[1:])
        self._reaches_bound = bool(((table <= self.low) | (table >= self.high)).any())
        self.raw = nn.Parameter(torch.zeros(rows, *self._value_shape)) if rows else None
        slope_shape = (len(FEATURE_REFERENCES), *self._value_shape)
        self.slope = nn.Parameter(torch.zeros(slope_shape)) if rows and has_slope else None

    def check_layer_count(self, layers: int, exactly: bool = True) -> None:
        count = len(self._start_rows)
        if count != 1 and (count != layers if exactly else count < layers):
            raise InputError(f"{self.name} lists {count} values for {layers} layers: give one value, or one per layer")

    def forward(self, depth: int, like: Tensor, features: Tensor | None = None) -> Tensor:
        """The value in one layer, in the real dtype and on the device of `like`.

        With a slope and `features`, F×5, it has each frame's value: F×1×1, or Q×F×1×1 for a vector of Q entries.
        """
        self.check_layer_count(depth + 1, exactly=False)
        start_row = self._start_rows[min(depth, len(self._start_rows) - 1)]
        start = torch.tensor(start_row, dtype=like.real.dtype, device=like.device)
        if self.raw is None:
            return start
        raw = self.raw[self._get_row(depth)].to(start)
        if self.slope is None or features is None:
            return self._compute_value(start, raw)
        return self._compute_value(start, raw, features @ self.slope.to(start)).movedim(0, -1)[..., None, None]

    @torch.no_grad()
    def compute_table(self, layers: int, features: Tensor) -> Tensor:
        """The values in all layers and frames, in float32 on the CPU: layers×F, or layers×F×Q."""
        self.check_layer_count(layers, exactly=False)
        values = torch.tensor(self._start_rows[:layers], dtype=torch.float32, device="cpu")[:, None]
        if self.raw is not None:
            raw = self.raw[[self._get_row(depth) for depth in range(layers)]].to(values)[:, None]
            shift = 0.0 if self.slope is None else features.to(values) @ self.slope.to(values)
            values = self._compute_value(values, raw, shift)
        return values.expand(layers, len(features), *self._value_shape)

    def schedule(self, layers: int) -> list[Any]:
        """The value in each layer where every feature is zero, as plain numbers at float32's precision."""
        return self.compute_table(layers, torch.zeros(1, len(FEATURE_REFERENCES), device="cpu"))[:, 0].tolist()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Discard what was learned, so that `start` is in effect."""
        for parameter in self.parameters():
            parameter.zero_()

    @torch.no_grad()
    def assign_last(self, value: float) -> None:
        """Set `raw` so that the last layer of a learned scalar has `value`, as far as its range allows."""
        assert self.raw is not None
        start = self._start_rows[-1]
        low, high = min(self.low, start), max(self.high, start)
        fraction, start_fraction = ((each - low) / (high - low) for each in (value, start))
        fraction = min(max(fraction, 1e-30), 1 - 1e-6)  # beyond these, float32 cannot resolve the sigmoid
        if start_fraction in (0, 1):
            self.raw[-1] = math.atanh(min(abs(fraction - start_fraction), 1 - 1e-6))
        else:
            self.raw[-1] = math.log(fraction / (1 - fraction) * (1 - start_fraction) / start_fraction) / 2

    def _get_row(self, depth: int) -> int:
        assert self.raw is not None
        return min(max(depth - self.first, 0), len(self.raw) - 1)

    def _compute_value(self, start: Tensor, raw: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """sigmoid(logit(start) + 2·(raw + shift)) on the range, in a form that is exactly `start` at zero.

        A start at or past a bound becomes that bound, and the value moves inwards by tanh(|raw| + shift).
        """
        if self.name == "threshold" and not self._reaches_bound:  # STF's best one can lie far below float32's epsilon
            odds_factor = (2 * raw.clamp(-40, 40)).exp()
            return (start * odds_factor / (1 + start * (odds_factor - 1))).clamp_max(1)
        above, below = (self.high - start).clamp_min(0), (start - self.low).clamp_min(0)
        pull = (raw + shift).tanh()
        value = start + 2 * above * below * pull / (above + below - pull * (above - below)).clamp_min(1e-9)
        value = value.clamp(self.low, self.high)
        if self._reaches_bound:  # `abs` and `clamp` would have no gradient at zero
            pull = (raw.where(raw >= 0, -raw) + shift).tanh()
            value = value.where(above * below > 0, start + (above - below) * pull.where(pull >= 0, 0))
        return value

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights that were trained without a correction or a slope had it at its start."""
        for key, parameter in self.named_parameters():
            if key == "slope" or self.name not in PAPER_SETTINGS:
                state_dict.setdefault(prefix + key, torch.zeros_like(parameter))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    if TYPE_CHECKING:
        __call__ = forward


def _as_table(name: str, start: Any, value_ndim: int) -> Tensor:
    """`start`, checked, with a first axis that has one row, or one for each layer."""
    is_list = isinstance(start, list | tuple) and len(start) > 0
    per_layer = is_list and (not value_ndim or isinstance(start[0], list | tuple))
    rows = start if per_layer else [start]
    if value_ndim:
        is_rectangular = all(isinstance(row, list | tuple) and len(row) == len(rows[0]) for row in rows)
        require(is_rectangular, f"{name} must be a list of numbers, or one such list per layer, all of one length")
    for row in rows:
        for value in row if value_ndim else [row]:
            check_number(name, value, 0, 1 if name == "damping" else math.inf)
        require(not value_ndim or any(row), f"{name} needs a positive entry")
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Learning:
    """Which settings of a part are learned: a value for each of `layers`, or one for all if it is `tied`."""

    names: Sequence[str] = ()
    tied: bool | Sequence[str] = False
    layers: int = 1
    least_damping: float = 0.0

    def check(self, known: Sequence[str]) -> None:
        check_int("layers", self.layers)
        check_number("least_damping", self.least_damping, 0, 1)
        require(isinstance(self.names, list | tuple), f"learn must be a list of names, not {self.names!r}")
        for name in self.names:
            check_choice("name in learn", name, known)
        if isinstance(self.tied, list | tuple):
            for name in self.tied:
                check_choice("name in tied", name, known)
        else:
            check_flag("tied", self.tied)

    def setting(self, name: str, start: Values) -> Setting:
        """The threshold has no slope, so that one number decides every frame."""
        tied = name in INITIAL_SETTINGS or (self.tied if isinstance(self.tied, bool) else name in self.tied)
        rows = self.layers - RANGES[name][2] if name in self.names else 0
        least = self.least_damping if name == "damping" else -math.inf
        has_slope = SLOPES in self.names and name != "threshold"
        setting = Setting(name, start, min(rows, 1) if tied else rows, least, has_slope)
        if self is not CONSTANT:  # which does not know the depth
            setting.check_layer_count(self.layers)
        return setting

    def extra(self, name: str, neutral: float = 0.0) -> Setting | None:
        """A setting that the paper lacks. It starts at `neutral`, which changes nothing, and exists only if learned."""
        return self.setting(name, neutral) if name in self.names else None


CONSTANT = Learning()
