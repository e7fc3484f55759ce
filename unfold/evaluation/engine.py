"""The Monte Carlo engine.

A point's frames come in numbered blocks. Blocks are counted in order, and the stopping rule is tested after each, so
the counts are the same for any batch size, number of workers, number of shards or history of interruptions.
"""

import heapq
import json
import logging
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from unfold.compat.runs import notice_older_counts
from unfold.errors import check_int, require
from unfold.evaluation.candidates import Candidate
from unfold.evaluation.counting import count_blocks, validation_scores
from unfold.evaluation.journal import appending, journal_path, read_header, read_lines
from unfold.evaluation.sources import Simulated, block_count
from unfold.evaluation.study import Study
from unfold.evaluation.thresholds import best_threshold, threshold_for_false_alarms
from unfold.evaluation.totals import Totals
from unfold.evaluation.workers import Workers
from unfold.frontend.attached import changed_options
from unfold.reuse.folders import Unverified
from unfold.reuse.identity import provenance_of
from unfold.reuse.provenance import Provenance

log = logging.getLogger(__name__)


def run_study(
    study: Study, folder: Path, named: bool, workers: int = 1, batch: int = 1, shard: int = 0, shards: int = 1
) -> list[Totals]:
    """Run, or resume, every `shards`-th block of each point. `batch` is the number of blocks in a worker's task."""
    for key, value in (("workers", workers), ("batch", batch), ("shards", shards)):
        check_int(key, value)
    check_int("shard", shard, 0)
    require(shard < shards, f"shard={shard} must be below shards={shards}")
    totals = [Totals(len(study.candidates)) for _ in study.points]
    code = _provenance(study)
    _warm_up(study)
    own = journal_path(folder, shard, shards)
    with Workers(study, workers) as pool, ExitStack() as stack:
        journal = stack.enter_context(appending(folder, study.describe(), code, named, shard, shards))
        notice_older_counts(next(read_lines(own)), _with_front_end(study), folder)
        for record in islice(read_lines(own), 1, None):
            totals[record["point"]].add(record)
        if reused := sum(total.frames for total in totals):
            log.warning("reusing %d frames that are stored in %s", reused, folder)

        def keep(record: dict[str, Any]) -> None:
            journal.write(json.dumps(record, separators=(",", ":")) + "\n")
            totals[record["point"]].add(record)

        for number, (point, total) in enumerate(zip(study.points, totals, strict=True)):
            blocks = range(shard, block_count(point.test), shards)[total.blocks :]
            if not blocks or total.enough(study.rule):
                continue
            title = f"point {number + 1}/{len(totals)}"
            with tqdm(
                desc=title,
                total=point.test.frames // shards,
                initial=total.frames,
                unit="frame",
                leave=False,
                mininterval=0.5,
                disable=None,
            ) as bar:
                if total.thresholds is None:
                    keep({"point": number, "thresholds": _thresholds(study, number, pool)})
                tasks = ((number, blocks[at : at + batch], total.thresholds) for at in range(0, len(blocks), batch))
                for record in chain.from_iterable(pool.map(count_blocks, tasks)):
                    keep(record)
                    bar.update(record["frames"])
                    if total.enough(study.rule):
                        break
    return totals


def merge_shards(study: Study, folder: Path, shards: int) -> list[Totals]:
    """The totals that one process would have reached, from the journals of all the shards."""
    settings, code = study.describe(), _provenance(study)
    paths: dict[int, Path] = {}
    for path in sorted(folder.rglob("journal*.jsonl")):
        header = read_header(path, settings)
        require(header["shards"] == shards, f"{path} belongs to a run with shards={header['shards']}, not {shards}")
        require(
            header["shard"] not in paths,
            f"shard {header['shard']} is repeated: {paths.get(header['shard'])} and {path}",
        )
        paths[header["shard"]] = path
        notice_older_counts(header, _with_front_end(study), path)
    missing = [str(shard) for shard in range(shards) if shard not in paths]
    require(not missing, f"shard {', '.join(missing)} of {shards} is missing from {folder}")
    try:
        for path in paths.values():
            code.check(folder, read_header(path, settings).get("code"), same_draws=False)
    except Unverified as error:
        log.warning("counting all the frames again, in place of the shards in %s, since %s", folder, error.why)
        with TemporaryDirectory() as scratch:
            return run_study(study, Path(scratch), True)

    totals = [Totals(len(study.candidates)) for _ in study.points]
    streams = (islice(read_lines(path), 1, None) for path in paths.values())
    for record in heapq.merge(*streams, key=lambda record: (record["point"], record.get("block", -1))):
        total = totals[record["point"]]
        if record.get("block", total.blocks) == total.blocks and not total.enough(study.rule):
            total.add(record)
    for point, total in zip(study.points, totals, strict=True):
        complete = total.enough(study.rule) or total.blocks == block_count(point.test)
        require(complete, f"shard {total.blocks % shards} of {shards} is unfinished: run it again to resume it")
    return totals


def _with_front_end(study: Study) -> list[str]:
    return [each.label for each in study.candidates if each.adapt or changed_options(each.detector).get("interference")]


def _provenance(study: Study) -> Provenance:
    scenarios = [point.test.scenario for point in study.points if isinstance(point.test, Simulated)]
    return provenance_of([each.detector for each in study.candidates], scenarios, run_study)


@torch.no_grad()
def _warm_up(study: Study) -> None:
    """Meet bad input before anything is written, and load the kernels before any frame is timed."""
    for number, point in enumerate(study.points):
        source = replace(point.test, frames=1)
        frames = source.block(0).to(study.device)
        for candidate in study.candidates_at(number):
            with torch.random.fork_rng([]):
                candidate.run(frames, source.units, source.known_gains, study.by_layer)


def _thresholds(study: Study, point: int, pool: Workers) -> list[Any]:
    source = study.points[point].validation

    def choose(number: int, candidate: Candidate) -> Any:
        if source is None or not candidate.needs_validation:
            return None
        blocks = pool.map(validation_scores, ((point, number, block) for block in range(block_count(source))))
        scores, truths = (torch.from_numpy(np.concatenate(part, 1)) for part in zip(*blocks, strict=True))
        rate = candidate.false_alarm
        chosen = [
            best_threshold(score, active) if rate is None else threshold_for_false_alarms(score, rate, active)
            for score, active in zip(scores, truths, strict=True)
        ]
        return chosen if study.by_layer else chosen[0]

    return [choose(*each) for each in enumerate(study.candidates)]
