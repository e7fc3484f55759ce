"""The headline rates as a table, for a terminal of 100 columns or a notebook. The CSV has the rest."""

import math
import textwrap
from collections.abc import Sequence
from html import escape
from itertools import groupby

from tabulate import tabulate

from unfold.evaluation.intervals import Estimate
from unfold.evaluation.report import Row

WIDTH, NARROWEST_LABEL = 100, 14
TITLES = {
    "ader": "ADER",
    "ber": "BER",
    "miss_rate": "miss rate",
    "nmse": "NMSE",
    "ader_ratio": "ADER / first",
    "over_best": "ADER / best baseline",
}
RATIOS = ("ader_ratio", "over_best")


def headlines(rows: Sequence[Row]) -> tuple[str, ...]:
    """With one sequence for each device there are no bits, and the field gives the miss rate."""
    return "ader", "ber" if any(row.get("ber") for row in rows) else "miss_rate", "nmse"


def point_title(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in keys if key in row)


def thinned(layers: Sequence[Row], first: int = 10, growth: float = 1.25) -> list[Row]:
    """One detector's rows: its first layers, ever fewer of the later ones, and its last."""
    later = (round(first * growth**step) for step in range(40))
    return [layers[depth - 1] for depth in sorted({*range(1, first), *later, len(layers)}) if depth <= len(layers)]


def _cell(rate: Estimate | None, ratio: bool) -> str:
    if rate is None:
        return ""
    if rate.value is None:
        return format(rate, ".2g") if ratio else "no errors *"
    if ratio or not 0 < rate.value < math.inf:
        return format(rate, ".2g" if max(rate.high, 1) > 1.1 * rate.low or rate.value < 0.1 else ".3g")
    exponent = math.floor(math.log10(rate.value))
    value, low, high = (part / 10.0**exponent for part in (rate.value, rate.low, rate.high))
    return (
        f"{value:.1f} [{low:.1f}, {high:.{1 if high < 10 else 0}f}]e{exponent}" if high < 1e4 else format(rate, ".1g")
    )


def _layout(rows: Sequence[Row], keys: Sequence[str]) -> list[tuple[str, list[list[str]], list[str]]]:
    """For each point: its heading, its cells under a row of titles, and its footnotes."""
    shown = [key for key in (*headlines(rows), *RATIOS) if any(row.get(key) for row in rows)]
    points = []
    for title, members in groupby(rows, lambda row: point_title(row, keys)):
        own = [row for _, part in groupby(members, lambda row: row["detector"]) for row in thinned(list(part), 6, 2)]
        own = [row | {"detector": f"{row['detector']}, layer {row['layer']}"} if "layer" in row else row for row in own]
        cells = [[row["detector"], *(_cell(row.get(key), key in RATIOS) for key in shown)] for row in own]
        notes = [
            f"* {row['detector']}, {TITLES[key]}: {row[key]:.1e}"
            for row in own
            for key in shown
            if row.get(key) and row[key].decisions is not None
        ]
        heading = f"{title}{': ' if title else ''}{own[0]['frames']} frames, 95% intervals"
        points.append((heading, [["detector", *(TITLES[key] for key in shown)], *cells], notes))
    return points


def terminal_table(rows: Sequence[Row], keys: Sequence[str] = ()) -> str:
    blocks = []
    for heading, cells, notes in _layout(rows, keys):
        widths = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
        while sum(widths[1:]) + NARROWEST_LABEL > WIDTH:
            widths.pop()
        room = min(widths[0] - 2, WIDTH - sum(widths[1:]))
        lines = textwrap.wrap(heading, WIDTH)
        for label, *values in cells:
            if len(label) > room:  # it gets a line of its own
                lines, label = lines + textwrap.wrap(label, WIDTH), ""
            padded = (value.ljust(width - 2) for value, width in zip(values, widths[1:], strict=False))
            lines.append("  ".join([label.ljust(room), *padded]).rstrip())
        blocks.append("\n".join([*lines, *(textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes)]))
    return "\n\n".join(blocks)


def html_table(rows: Sequence[Row], keys: Sequence[str] = ()) -> str:
    return "".join(
        f"<p><b>{escape(heading)}</b></p>{tabulate(cells, 'firstrow', 'html', disable_numparse=True)}"
        + "".join(f"<p>{escape(note)}</p>" for note in notes)
        for heading, cells, notes in _layout(rows, keys)
    )
