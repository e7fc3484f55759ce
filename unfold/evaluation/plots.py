"""Plots fit for a paper: log axes, 95% intervals, and colours and markers that do not rely on colour vision."""

import io
import math
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfold.evaluation.report import FLOOR, Row
from unfold.evaluation.tables import headlines, point_title, thinned
from unfold.io.atomic import atomic_path

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#8C7B00")  # after Okabe and Ito
MARKERS = "osD^PX*h"
ZERO_WIDTH = "\u200b"
LINEAR_LAYERS = 20  # more go on a log axis
SUBCARRIER_SPACING_KHZ = 15  # the paper's latency axis
METRIC_LABELS = {
    "ader": "ADER",
    "ber": "total BER",
    "nmse": "NMSE",
    "miss_rate": "miss rate",
    "false_alarm_rate": "false-alarm rate",
    "false_preambles": "false preambles for each occasion",
    "misfit_rate": "frames flagged",
    "wrong_delay_rate": "wrong delays",
    "delay_error": "delay error (samples)",
    "offset_error": "offset error (cycles)",
    "efficiency": "efficiency $E_c$",
}
LABELS = {
    "length": "sequence length $L$",
    "snr_db": "SNR (dB)",
    "antennas": "antennas $M$",
    "spread": "subcarriers per sequence $L_F$",
    "devices": "devices $K$",
    "layer": "layers",
    "carrier_offset": "largest offset (cycles)",
    "guard": "guard $D$ (samples)",
    "active": "active devices $K_a$",
}


class _NotebookFigure(Figure):
    """A notebook shows it even if pyplot, which sets that up for other figures, was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def literal(text: object) -> str:
    """A user's label, which Matplotlib would hide if it began with an underscore, and would parse between dollars."""
    return (ZERO_WIDTH if str(text).startswith("_") else "") + str(text).replace("$", r"\$")


def new_figure(panels: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = _NotebookFigure(figsize=(max(3.7 * panels, 6.5), 3.3 * rows + 0.6), layout="constrained")
    return figure, list(figure.subplots(rows, panels, squeeze=False).flat)


def with_legend(figure: Figure) -> Figure:
    """Add one legend for all the panels, unless there is one."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries and not figure.legends:
        columns = min(len(entries), max(1, int(figure.get_figwidth() / (0.8 + 0.07 * max(map(len, entries))))))
        style: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False, "fontsize": 9}
        for text in figure.legend(entries.values(), entries, **style).get_texts():
            text.set(text=text.get_text().removeprefix(ZERO_WIDTH).replace(r"\$", "$"), parse_math=False)
    return figure


def save(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    with_legend(figure)
    for extension in formats:
        with atomic_path(stem.with_name(f"{stem.name}.{extension}")) as scratch, rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, format=extension, dpi=150)


def _style(name: str, names: Sequence[str]) -> dict[str, Any]:
    if name == FLOOR:
        return {"color": "black", "linestyle": ":", "marker": "_"}
    number = names.index(name)
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)], "markersize": 4.5}


def draw_bound(axes: Axes, x: Any, high: float, colour: str) -> None:
    """Only a faint arrow, with no marker, bar or line that a measurement has."""
    arrow = {"arrowstyle": "->", "color": colour, "alpha": 0.6, "linestyle": ":", "shrinkA": 0, "shrinkB": 0}
    axes.plot([x], [high], linestyle="none")
    axes.annotate("", (x, high / 2.2), (x, high), arrowprops=arrow)
    axes.plot([], [], linestyle="none", marker="$↓$", color="grey", label="no errors seen: below the arrow's tail")


def draw_curves(axes: Axes, rows: Sequence[Row], key: str, metric: str, names: Sequence[str] = ()) -> None:
    """A curve per detector against the setting `key`. Where no error was seen, an arrow hangs from the bound."""
    names = names or list(dict.fromkeys(row["detector"] for row in rows))
    numeric = all(isinstance(row[key], int | float) and not isinstance(row[key], bool) for row in rows)
    for name in names:
        own = [
            (row[key] if numeric else literal(row[key]), row[metric])
            for row in rows
            if row["detector"] == name and row.get(metric)
        ]
        own = sorted(own, key=lambda pair: pair[0]) if numeric else own
        seen, style = [(x, rate) for x, rate in own if rate.value is not None], _style(name, names)
        if own:
            reach = [
                [rate.value - rate.low for _, rate in seen],
                [min(rate.high, 1e30) - rate.value for _, rate in seen],
            ]
            style |= {} if numeric else {"linestyle": "none"}
            axes.errorbar(
                [x for x, _ in seen],
                [rate.value for _, rate in seen],
                reach,
                capsize=2,
                linewidth=1.3,
                elinewidth=0.8,
                label=literal(name),
                **style,
            )
        for x, rate in own:
            if rate.value is None and math.isfinite(rate.high):
                draw_bound(axes, x, rate.high, style["color"])
    axes.set(xlabel=LABELS.get(key, key), ylabel=METRIC_LABELS[metric])
    if metric != "efficiency":
        axes.set_yscale("log")
        # An interval or a floor that reaches far down would otherwise squeeze every curve into the top of the panel.
        rates = [(row["detector"], row[metric].value or row[metric].high) for row in rows if row.get(metric)]
        values = [value for _, value in rates if 0 < value < math.inf]
        if values:
            lowest = min((value for name, value in rates if name != FLOOR and value > 0), default=0)
            axes.set_ylim(max(min(values), lowest / 300) / 2.5, max(values) * 2.5)
    axes.grid(alpha=0.3)
    if not numeric:
        axes.tick_params("x", labelrotation=20)
    elif key in ("antennas", "spread", "sequences"):
        ticks = sorted({row[key] for row in rows})
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, map(str, ticks))
    elif key == "layer":
        deepest = max(row[key] for row in rows)
        ticks = [each for each in (1, 2, 5, 10, 20, 50, 100, 200, 500) if each <= deepest]
        if deepest > LINEAR_LAYERS:
            axes.set_xscale("log")
            axes.set_xticks(ticks, map(str, ticks))
        else:
            axes.locator_params("x", integer=True)
    elif key == "length":
        to_and_from: Any = (lambda x: x / SUBCARRIER_SPACING_KHZ, lambda x: x * SUBCARRIER_SPACING_KHZ)
        axes.secondary_xaxis("top", functions=to_and_from).set_xlabel("latency (ms)")


def layer_curves(rows: Sequence[Row], keys: Sequence[str]) -> list[Row]:
    """A curve for each detector and point, of fewer layers as they deepen. A floor, or no layers, is a level line."""
    deepest, curves = max(row.get("layer", 1) for row in rows), []
    for (name, title), part in groupby(rows, lambda row: (row["detector"], point_title(row, keys))):
        own, label = list(part), {"detector": f"{name}, {title}" if title else name}
        shown = thinned(own) if len(own) > 1 else [own[0] | {"layer": layer} for layer in {1, deepest}]
        curves += [row | label for row in shown]
    return curves


def sweep_figure(rows: Sequence[Row], key: str, metrics: Sequence[str] | None = None) -> Figure:
    metrics = [metric for metric in metrics or headlines(rows) if any(row.get(metric) for row in rows)]
    figure, panels = new_figure(len(metrics))
    for axes, metric in zip(panels, metrics, strict=True):
        draw_curves(axes, rows, key, metric)
    return with_legend(figure)


def roc_figure(rows: Sequence[Row], keys: Sequence[str]) -> Figure:
    """Misses against false alarms, a panel for each of the first twelve points. Rates of zero are off the axes."""
    points = [(title, list(part)) for title, part in groupby(rows, lambda row: point_title(row, keys))][:12]
    names = list(dict.fromkeys(row["detector"] for row in rows))
    figure, panels = new_figure(min(len(points), 4), math.ceil(len(points) / 4))
    for axes, (title, part) in zip(panels, points, strict=False):
        for name in names:
            own = [row for row in part if row["detector"] == name and row["misses"] and row["false_alarms"]]
            rates = (
                [row["false_alarms"] / row["silent"] for row in own],
                [row["misses"] / row["sending"] for row in own],
            )
            axes.plot(*rates, label=literal(name), markevery=10, **_style(name, names))
        size = part[0]
        axes.set(
            xlim=(0.5 / max(size["silent"], 1), 1), ylim=(0.5 / max(size["sending"], 1), 1), xscale="log", yscale="log"
        )
        axes.set(xlabel="false-alarm rate", ylabel="miss rate", title=f"{literal(title)} ({size['frames']} frames)")
        axes.grid(alpha=0.3)
    for axes in panels[len(points) :]:
        axes.set_visible(False)
    return figure
