"""What a run achieved: the kept network beside its start and the originals, on frames that chose nothing."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tabulate import tabulate
from torch import nn

from unfold.catalogue import load_detector
from unfold.evaluation.intervals import Estimate
from unfold.evaluation.metrics import tally
from unfold.evaluation.totals import Totals
from unfold.frames import Frames
from unfold.frontend.scaling import Units
from unfold.io.atomic import atomic_path
from unfold.training.validation import compute_score

VERDICT = "verdict.json"  # its name in a run's directory
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Verdict:
    """`unfold.train` leaves one on the detector that it returns, as `verdict`. It prints as a table.

    Attributes:
        score: the kept network's mean of ln ADER + ln BER + ln NMSE over the batches; lower is better. Without
            held-out frames, as after a time limit, it is that of the validation frames.
        frame_count: of the held-out frames.
        rows: one for each detector, with `detector`, `errors`, `ader`, and `kept_ratio`, the kept network's errors
            over its own. The last two have `_low` and `_high` ends of a 95% interval, and are None without errors.
    """

    score: float
    frame_count: int
    rows: list[dict[str, Any]]

    def __str__(self) -> str:
        if not self.rows:
            return f"No verdict, since no frames were held out. The validation score is {self.score:.4g}."
        cells = [
            [row["detector"], f"{row['errors']:.6g}", _format_cell(row, "ader"), _format_cell(row, "kept_ratio")]
            for row in self.rows
        ]
        table = tabulate(cells, ["detector", "errors", "ADER", "kept / this"], "plain", disable_numparse=True)
        return f"Verdict on {self.frame_count} held-out frames, with 95% intervals; score {self.score:.4g}\n{table}"


def _format_cell(row: Mapping[str, Any], key: str) -> str:
    if f"{key}_low" not in row:
        return ""
    return format(Estimate(row[key], row[f"{key}_low"], row[f"{key}_high"]), ".3g")


def load_originals(reference: str | None) -> dict[str, nn.Module]:
    """The reference detector, in both profiles if it has two."""
    family, _, profile = (reference or "").partition("_")
    names = [f"{family}_paper", f"{family}_released"] if profile in ("paper", "released") else [reference]
    return {name: load_detector(name) for name in names if name}


@torch.no_grad()
def compute_verdict(
    detectors: Mapping[str, nn.Module], batches: Iterable[Frames], independent_frames: bool
) -> Verdict | None:
    """`detectors` start with the kept one. The intervals take each batch, or each frame, as independent."""
    totals, kept_sums = Totals(len(detectors)), list[torch.Tensor]()
    for frames in batches:
        with torch.random.fork_rng([]):  # for a detector's own random draws
            torch.default_generator.manual_seed(len(kept_sums))
            tallies = [tally(frames, Units().run(detector, frames)).cpu() for detector in detectors.values()]
        by_frame = torch.cat(tallies, 1).flatten(1).numpy()
        with np.errstate(invalid="ignore", over="ignore"):  # a diverged original's NMSE
            if independent_frames:
                totals.add_clusters(by_frame, len(frames), frames.groups)
            else:
                totals.add_clusters(by_frame.sum(0, keepdims=True), len(frames), frames.groups, by_frame)
        kept_sums.append(tallies[0].sum(0))
    if not kept_sums:
        return None
    rows = []
    for index, label in enumerate(detectors):
        row: dict[str, Any] = {"detector": label, "errors": totals.count(index, "ader")}
        estimates = {
            "ader": totals.rate(index, "ader"),
            "kept_ratio": totals.ratio(0, index, "ader") if index else None,
        }
        for key, estimate in estimates.items():
            if estimate is not None:
                row |= {key: estimate.value, f"{key}_low": float(estimate.low), f"{key}_high": float(estimate.high)}
        rows.append(row)
    return Verdict(compute_score(torch.stack(kept_sums)), totals.frames, rows)


def write_verdict(path: Path, verdict: Verdict, key: str) -> None:
    """`key` identifies the run and the weights that were judged."""
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, "key": key, **asdict(verdict)}, indent=1))


def read_verdict(path: Path, key: str) -> Verdict | None:
    """None unless the file holds the verdict for `key`, which can always be computed again."""
    try:
        stored = json.loads(path.read_bytes())
        is_current = (stored["format_version"], stored["key"]) == (FORMAT_VERSION, key)
        return Verdict(stored["score"], stored["frame_count"], stored["rows"]) if is_current else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
