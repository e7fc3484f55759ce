"""`stf_structured` and `ae_structured`: how each lays a frame out, and what it looks for in the channel."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from unfold.detectors.structured import bases, channel_kind
from unfold.detectors.structured.ae import AngularDenoiser
from unfold.detectors.structured.routing import Structured
from unfold.detectors.structured.state import StructuredState
from unfold.detectors.structured.stf import CoherentDenoiser
from unfold.errors import check_int, check_positive, require
from unfold.frames import Frames


class StfStructured(Structured):
    """One covariance per group. `shared_index`, `coherent` and `estimate_noise` switch pieces off, for ablations."""

    reference = "stf_released"
    survey_rounds = 4  # with one fewer, pruning loses devices that interference still hides

    def __init__(
        self,
        *,
        keep: Sequence[float | None],
        hidden: int,
        shared_index: bool,
        coherent: bool,
        rounds: int = 0,
        design: int | None = None,
        **options: Any,
    ) -> None:
        design = _checked_design(keep, rounds, design)
        check_int("hidden", hidden)
        require(shared_index or not coherent, "coherent=true needs shared_index=true")
        denoiser = CoherentDenoiser(len(keep), hidden, coherent, hinted=design > 1)
        super().__init__(denoiser, keep, False, rounds=rounds, design=design, **options)
        self.shared_index = shared_index

    def arrange(self, frames: Frames) -> tuple[Tensor, int]:
        y = frames.y.unflatten(2, (-1, frames.antennas if self.shared_index else 1)).permute(0, 3, 2, 1)
        return y.contiguous(), y.shape[2]

    def examine(self, state: StructuredState) -> channel_kind.Finding:
        return channel_kind.across_groups(state)


class AeStructured(Structured):
    """One covariance per group and bin. `array` fixes the basis of the bins, which each frame otherwise chooses.

    `clustered`, `joint` and `estimate_noise` switch pieces off, for ablations.
    """

    reference = "ae_released"
    survey_rounds = 3

    def __init__(
        self,
        *,
        keep: Sequence[float | None],
        hidden: Sequence[int],
        clustered: bool,
        joint: bool,
        rounds: int = 0,
        array: str | None = None,
        array_rows: int | None = None,
        design: int | None = None,
        **options: Any,
    ) -> None:
        design = _checked_design(keep, rounds, design)
        require(
            isinstance(hidden, list | tuple) and len(hidden) == len(keep), "hidden needs one width per layer of keep"
        )
        for width in hidden:
            check_int("hidden", width)
        denoiser = AngularDenoiser(hidden, clustered, hinted=design > 1)
        super().__init__(denoiser, keep, not joint, rounds=rounds, design=design, **options)
        self.array, self.array_rows = array, array_rows
        self.check_array()

    @property
    def basis(self) -> int | None:
        return bases.basis_of(self.array, self.array_rows)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"array": self.array, "array_rows": self.array_rows}

    def check_array(self) -> None:
        require(
            self.basis is None or self.rounds or self.array == "linear",
            f"array={self.array} needs the shared layer: set rounds=40",
        )

    def arrange(self, frames: Frames) -> tuple[Tensor, int]:
        self.check_array()
        require(
            frames.antennas % (self.basis or 1) == 0,
            f"array_rows={self.basis} does not divide the frames' {frames.antennas} antennas",
        )
        bins = bases.to_bins(frames.y.unflatten(2, (-1, frames.antennas)), bases.LINEAR)
        return bins.flatten(2).mT[:, None].contiguous(), frames.groups

    def restore(self, estimate: Tensor, state: StructuredState) -> Tensor:
        return bases.to_antennas(estimate.unflatten(2, (-1, state.antennas)), state.basis).flatten(2)

    def examine(self, state: StructuredState) -> channel_kind.Finding:
        return channel_kind.across_bins(state, self.basis)

    def promise(self, state: StructuredState) -> Tensor:
        return channel_kind.peak_promise(state)


def _checked_design(keep: Sequence[float | None], rounds: int, design: int | None) -> int:
    check_int("rounds", rounds, 0)
    require(isinstance(keep, list | tuple) and keep and keep[0] is None, "keep must be a list that starts with null")
    for share in keep:
        if share is not None:
            check_positive("keep", share)
    require(design in (None, 1, 2), f"design must be 1 or 2, not {design!r}")
    return design or (2 if rounds else 1)
