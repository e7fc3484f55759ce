"""The work on one block of frames: its journal record, or its scores for a threshold."""

import time
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.evaluation.candidates import Candidate
from unfold.evaluation.metrics import tally
from unfold.evaluation.sources import FrameSource
from unfold.evaluation.study import Study
from unfold.evaluation.thresholds import decision_scores
from unfold.evaluation.totals import score_histogram
from unfold.frames import Detection, Frames
from unfold.frontend.failures import count_failures

DETAILED_BLOCKS = 16  # the first ones keep each frame's tallies, which a run as short as that needs for its intervals
TRACED_ENTRIES = 2**24  # of X, over the layers that are held at once

Record = dict[str, Any]


def looks(
    study: Study, candidate: Candidate, source: FrameSource, frames: Frames
) -> Iterator[tuple[Frames, list[Detection]]]:
    """Parts of a block, each with the last detection or with that of every layer."""
    layers = getattr(candidate.detector, "layers", 1)
    entries = frames.codebook.shape[1] * frames.y.shape[2] * (layers if isinstance(layers, int) else 1)
    size = max(1, TRACED_ENTRIES // entries) if study.by_layer else len(frames)
    for first in range(0, len(frames), size):
        part = frames[first : first + size]
        with torch.random.fork_rng([]):  # a detector's own random draws then depend on the frames alone
            torch.default_generator.manual_seed(zlib.crc32(part.y[0].numpy(force=True).tobytes()))
            layers = candidate.run(part, source.units, source.known_gains, study.by_layer)
        yield part, layers


@torch.no_grad()
def count_blocks(study: Study, point: int, blocks: range, thresholds: list[Any]) -> list[Record]:
    source, candidates, records = study.points[point].test, study.candidates_at(point), []
    for block in blocks:
        frames = source.block(block).to(study.device)
        assert frames.active is not None
        counted = [_count(study, *each, source, frames) for each in zip(candidates, thresholds, strict=True)]
        tallies, scores, seconds, failures = zip(*counted, strict=True)
        record = {"point": point, "block": block, "frames": len(frames), "groups": frames.groups, "seconds": seconds}
        record |= _clusters(torch.cat([own[-1] for own in tallies], 1), source, block)
        record |= {"scores": [score_histogram(score, frames.active) for score in scores]}
        record |= {"failures": failures}
        if study.by_layer:
            record["layers"] = [[_clusters(layer, source, block) for layer in own] for own in tallies]
        records.append(record)
    return records


def _count(
    study: Study, candidate: Candidate, threshold: Any, source: FrameSource, frames: Frames
) -> tuple[Tensor, Tensor, float, list[int]]:
    """The tallies, layers×F×(2·metrics), the last scores, the seconds that detection took, and its failures."""
    tallies, scores, failures, seconds, began = [], [], [], 0.0, time.perf_counter()
    for part, layers in looks(study, candidate, source, frames):
        scores.append(layers[-1].score.cpu())  # waits for an accelerator
        seconds += time.perf_counter() - began
        if threshold is not None:
            layers = list(map(Detection.at_threshold, layers, threshold if study.by_layer else [threshold]))
        tallies.append(torch.stack([tally(part, found).flatten(1) for found in layers]))
        failures.append(count_failures(part, layers[-1]))
        began = time.perf_counter()
    return torch.cat(tallies, 1), torch.cat(scores), seconds, np.sum(failures, 0).tolist()


def _clusters(by_frame: Tensor, source: FrameSource, block: int) -> Record:
    if source.independent_frames:
        return {"clusters": by_frame.tolist()}
    detail = {"by_frame": by_frame.tolist()} if block < DETAILED_BLOCKS else {}
    return detail | {"clusters": by_frame.sum(0, keepdim=True).tolist()}


@torch.no_grad()
def validation_scores(study: Study, point: int, number: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """One detector's scores and the truth, layers×F×K×(G or 1) each."""
    source = study.points[point].validation
    assert source is not None
    parts = looks(study, study.candidates_at(point)[number], source, source.block(block).to(study.device))
    pairs = [torch.stack([torch.stack(decision_scores(part, found)) for found in layers], 1) for part, layers in parts]
    score, active = torch.cat(pairs, 2).numpy(force=True)
    return score, active > 0
