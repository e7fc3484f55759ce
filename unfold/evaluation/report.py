"""A study's totals as rows and CSV files."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from unfold.evaluation.floors import genie_floors
from unfold.evaluation.intervals import Estimate
from unfold.evaluation.metrics import METRICS
from unfold.evaluation.sources import Simulated
from unfold.evaluation.study import Study
from unfold.evaluation.totals import ROC_THRESHOLDS, Totals
from unfold.io.atomic import atomic_path

VERSION = 1
FLOOR = "genie floor"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
HEADLINES = ("ader", "ber", "nmse")

Row = dict[str, Any]  # plain values and `Estimate`s


def summary_row(total: Totals, number: int) -> Row:
    """One detector's counts and rates."""
    row: Row = {"frames": total.frames, "misses": total.count(number, "miss_rate")}
    row["false_alarms"] = total.count(number, "false_alarm_rate")
    return row | {metric: total.rate(number, metric) for metric in METRICS}


def result_rows(study: Study, totals: Sequence[Totals], floors: bool) -> list[Row]:
    """A row per point and detector, or per layer of it. Ratios are to the first detector, on the same frames."""
    rows = []
    for point, total in zip(study.points, totals, strict=True):
        for number, candidate in enumerate(study.candidates):
            row = {**point.settings, "detector": candidate.title(point.test.known_gains)}
            threshold = total.thresholds[number] if total.thresholds else None
            if study.by_layer:
                for depth, own in enumerate(total.layers[number]):
                    tuned = {"tuned_threshold": threshold and threshold[depth]}
                    rows.append(row | {"layer": depth + 1} | summary_row(own, 0) | tuned)
                continue
            row |= summary_row(total, number) | {"ms_per_frame": 1e3 * float(total.seconds[number]) / total.frames}
            row |= {f"{metric}_ratio": total.ratio(number, 0, metric) if number else None for metric in HEADLINES}
            rows.append(row | {"tuned_threshold": threshold})
        if floors and isinstance(point.test, Simulated) and (found := genie_floors(point.test.scenario)):
            rows.append({**point.settings, "detector": FLOOR, **found})
    return rows


def roc_rows(study: Study, totals: Sequence[Totals]) -> Iterator[Row]:
    for point, total in zip(study.points, totals, strict=True):
        for number, candidate in enumerate(study.candidates):
            false_alarms, misses, silent, active = total.roc(number)
            sizes = {"frames": total.frames, "silent": silent, "sending": active}
            for threshold, alarms, missed in zip(ROC_THRESHOLDS.tolist(), false_alarms, misses, strict=True):
                counts = {"threshold": threshold, "false_alarms": int(alarms), "misses": int(missed)}
                yield {**point.settings, "detector": candidate.title(point.test.known_gains), **counts, **sizes}


def flat_row(row: Mapping[str, Any]) -> Row:
    """An `Estimate` takes three columns. With no errors its own is empty, and `_high` holds the bound."""
    cells: Row = {}
    for key, value in row.items():
        if isinstance(value, Estimate):
            cells |= {key: value.value, f"{key}_low": value.low, f"{key}_high": value.high}
        elif value is not None:
            cells[key] = value
    return cells | {"format_version": VERSION}


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    """`columns` come first, even if no row has them."""
    flat = [flat_row(row) for row in rows]
    keys = [*columns, *(key for cells in flat or [flat_row({})] for key in cells)]
    names = sorted(dict.fromkeys(keys), key=lambda key: key == "format_version")
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        table = csv.DictWriter(stream, names, lineterminator="\n")
        table.writeheader()
        table.writerows({key: _as_text(value) for key, value in cells.items()} for cells in flat)


def _as_text(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS) else value
