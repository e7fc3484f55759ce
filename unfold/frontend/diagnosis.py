"""Say why a detector's model does not fit some frames. A cause is named only if a test of its own shows it."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from unfold.detectors.scale import column_norms
from unfold.frames import Detection, Frames, content_hashes, map_tensors, power, take
from unfold.frontend import offsets
from unfold.frontend.covariance import Fit
from unfold.frontend.static_impairments import LEAST_FRAMES, StaticImpairments

log = logging.getLogger(__name__)

KEPT_FRAMES, KEPT_ENTRIES = 128, 2**22  # that are examined, and of their X or Σ
CLIPPED_SHARE = 0.02  # of the samples at the largest value, where a continuous signal has just one


@dataclass
class Diagnosis:
    """It sees every part of a recording go by, and examines a sample that does not depend on their order."""

    calibrated: bool  # whether the detector has been adapted to the receiver
    frames: int = 0
    flagged: int = 0
    zeros: int = 0
    kept: list[tuple[bytes, Frames, Detection]] = field(default_factory=list)

    def add(self, frames: Frames, found: Detection) -> None:
        some = frames.y.flatten(1).any(1)
        self.frames, self.zeros = self.frames + len(frames), self.zeros + int((~some).sum())
        self.flagged += 0 if found.misfit is None else int(found.misfit.sum())
        entries = max(found.estimate[0].numel(), frames.groups * frames.y.shape[1] ** 2)
        room, hashes = min(KEPT_FRAMES, max(1, KEPT_ENTRIES // entries)), content_hashes(frames)
        for at in sorted(some.nonzero(), key=lambda at: hashes[at])[:room]:
            if len(self.kept) < room or hashes[at] < self.kept[room - 1][0]:
                own = map_tensors(take(found, at), lambda values: values.detach().cpu())
                self.kept.append((hashes[at], frames.blind()[at].to("cpu"), own))
        self.kept = sorted(self.kept, key=lambda each: each[0])[:room]

    def report(self) -> None:
        causes = []
        try:
            for cause in self.causes():
                causes.append(cause)
        except (RuntimeError, ValueError, ArithmeticError):  # degenerate frames must not cost the user their result
            log.debug("the diagnosis stopped early", exc_info=True)
        if self.flagged:
            count = f"the model does not fit {self.flagged} of {self.frames} frames (see `misfit`)"
            log.warning("%s", f"{count}: {'. Also, '.join(causes)}" if causes else count)
        elif causes:
            log.warning("%s", ". Also, ".join(causes))

    @torch.no_grad()
    def causes(self) -> Iterator[str]:
        if self.zeros:
            yield f"{self.zeros} frames are all zeros"
        if not self.kept:
            return
        frames, found = Frames.cat([each[1] for each in self.kept]), Detection.cat([each[2] for each in self.kept])
        misfit = found.misfit is not None and bool(found.misfit.any())
        if has_equal_columns(frames.codebook):
            yield "Phi has equal columns, whose devices cannot be told apart"
        elif _clipped(frames.y):
            yield "Y is clipped or coarsely quantised: lower the receiver's gain, or record more bits"
        elif not self.calibrated:  # whose detection is no model of the frames as they were given
            yield from _impairments(frames, found, misfit)


def _impairments(frames: Frames, found: Detection, misfit: bool) -> Iterator[str]:
    fit = Fit.of(frames, found)
    reach = 0.0 if found.offset is None else float(found.offset.abs().max())
    if misfit and offsets.beyond(frames, fit, reach):
        beyond = f" beyond ±{reach:.1f} cycles" if reach else ""
        yield f"devices have carrier frequency offsets{beyond}: give a larger max_offset"
    elif len(frames) >= LEAST_FRAMES:
        static = StaticImpairments.of(frames)
        if float(power(static.mean).mean()) < static.stated / 10:  # which costs no errors
            static = replace(static, mean=0 * static.mean)
        if misfit and not any(static.lines()):  # any of those would pass for noise too
            static = static.with_noise(fit).with_phases(fit, found.active.sum(1))
        lines = list(static.lines())
        if len(lines) == 1 and static.level != 1 and not static.uneven_noise:
            yield f"{lines[0]}, as it is under interference, distortion or a wrong Phi too"
        elif lines:
            yield f"{'; '.join(lines[:3])}: learn this receiver with `unfold adapt`"


def has_equal_columns(codebook: Tensor) -> bool:
    """But for a factor. Such columns have the same projections on random vectors, and so sort side by side."""
    unit = (codebook / column_norms(codebook)).detach().to("cpu", torch.complex128)
    probe = torch.randn(len(unit), dtype=unit.dtype, generator=torch.Generator().manual_seed(0))
    unit = unit[:, (probe @ unit).abs().argsort()]
    return bool(((unit[:, 1:] * unit[:, :-1].conj()).sum(0).abs() > 1 - 1e-5).any())


def _clipped(y: Tensor) -> bool:
    """Whether many samples share their frame's largest magnitude, or its largest I or Q."""
    sizes = (each.abs().flatten(1) for each in (y, torch.view_as_real(y.resolve_conj())))
    ties = (((each > (1 - 1e-4) * each.amax(1, keepdim=True)).sum(1) - 1).double().mean() for each in sizes)
    return bool(max(ties) > CLIPPED_SHARE * y[0].numel())
