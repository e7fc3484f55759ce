"""The limits and grids that steer a structured detector. Its weights depend on them, so its checkpoint stores them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from unfold.compat.limits import RetiredLimits
from unfold.errors import check_choice, check_int, check_number, require


@dataclass(frozen=True)
class Limits(RetiredLimits):
    """The defaults are what a checkpoint that stores none was trained under. Never change one: `conf/` has today's.

    `scripts/studies/limits.py` measures what each rule is worth.
    """

    # EP iterations of the shared layer, counted from the start.
    survey_rounds: int = 3  # after which a frame is clear or hard
    early_rounds: int = 4  # before a hard frame is pruned. A clear one that is noisier than stated needs them for σ²
    hard_rounds: int = 10  # before a hard frame's channel is classified,
    crowded_rounds: int = 10  # or these if it is overloaded, with more likely devices than `crowded_load`·L
    crowded_load: float = 1.0

    # A frame is clear if its noise rise, and its devices for each sample, are below these.
    clear_masking: float = 3.0
    clear_load: float = 0.5

    # Pruning keeps the devices above some log-odds, a share of as many again, and a few more.
    clear_odds: float = -3.0  # in a clear frame
    doubtful_odds: float = -5.3  # in any other
    spare_share: float = 0.5
    spare: int = 8
    prune_every: int = 4  # iterations, in a hard frame,
    steady_masking: float = 0.1  # once ln of the noise rise moves by less than this in one
    hard_room: int = 128  # it keeps so many until its channel is classified, since interference still hides some
    judged_room: int = 0  # and then, if this is positive, at most so many,
    judged_share: float = 2.5  # or these for each likely device, and `spare`
    most_devices: int = 0  # if positive, so many go on past the second iteration, or four for each sample
    faint_spare: int = 0  # more that a clear frame keeps if its weaker devices hide from a flat prior, that is, if
    faint_level: float = 4.2  # ln(t/σ²) two deviations below the mean, plus ln of a device's entries, is below this

    hard_skip: int = 0  # learned layers that a hard frame skips, unless it is overloaded
    settled_odds: float = 0.02  # a frame has converged when no probability moves by more,
    settled_masking: float = 0.01  # and nor does ln of the noise rise

    # The shared layer.
    damping: float = 0.35
    first_damping: float = 0.05  # the first rounds must forget the even start quickly
    first_rounds: int = 3
    spread_prior: float = 1.0  # EM acts as if one more device had this deviation of log-power
    flat_nodes: tuple[float, ...] = (-5.0, -3.8, -2.8, -1.9, -1.1, -0.4, 0.3, 1.0, 1.9, 3.2)  # of z
    shaped_nodes: tuple[float, ...] = (-4.0, -2.2, -0.8, 0.5, 2.0)
    levels: tuple[float, ...] = tuple(1.3 * step for step in range(-7, 6))  # of ln v − ln gain − μ, in a bin
    most_raise: float = 0.0  # if positive, the calibration raises no log-odds by more
    calibrate_learned: int = 0  # 1 gives the learned layers a calibration too

    # Classifying the channel.
    witnesses: int = 12  # the likeliest devices, whose channels are examined
    linear_lead: float = 8.0  # another basis must beat the linear array's log-likelihood by this,
    linear_share: float = 0.03  # and by this share of it
    crowded_masking: float = 8.0  # such a noise rise flattens any profile,
    crowded_lead: float = 1.3  # so each of those devices must then prove it flat by this
    least_coherence: float = 0.22  # between neighbouring groups: about half of what two equal sub-frames would give

    few_devices: float = 0.0  # a device with fewer likely others than this has its prior odds lowered in proportion
    astray: float = 1e-4  # the chance of a wrong optimum, where a device's index is sure but arbitrary

    @classmethod
    def of(cls, values: Mapping[str, Any] | None, **defaults: Any) -> Self:
        require(isinstance(values, Mapping | None), "limits must be a mapping of keys and values")
        known, checked = {field.name: field.default for field in fields(cls)}, dict(defaults)
        for key, value in (values or {}).items():
            check_choice("key of limits", key, known)
            if isinstance(known[key], tuple):
                require(isinstance(value, list | tuple) and len(value) > 1, f"limits.{key} must be a list of numbers")
                for each in (value := tuple(value)):
                    check_number(f"limits.{key}", each)
            elif isinstance(known[key], int):
                check_int(f"limits.{key}", value, int(key.endswith(("rounds", "every", "witnesses"))))
            else:
                check_number(f"limits.{key}", value)
            checked[key] = value
        return cls(**checked)
