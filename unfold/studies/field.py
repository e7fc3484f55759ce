"""The field's published benchmark, and our suite of links, with `auto` against every baseline."""

import logging
import re
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

from matplotlib.figure import Figure

from unfold.catalogue import load_scenario
from unfold.errors import require
from unfold.evaluation.plots import COLOURS, draw_curves, literal, new_figure
from unfold.evaluation.report import Row
from unfold.evaluation.results import Results
from unfold.link import ThreeGpp
from unfold.support.resources import read_option

log = logging.getLogger(__name__)

Measure = Callable[..., Results]  # `evaluate`, with the run's own settings and a name for its journal first


def benchmark_rows(measure: Measure, extra: Sequence[Any]) -> list[Row]:
    figure, rows = read_option("figures", "benchmark"), []
    for active in figure["grid"]["active"]:
        entries = [*figure["detectors"], *({"name": each} if isinstance(each, str) else each for each in extra)]
        points = [{"active": active, "antennas": antennas} for antennas in figure["grid"]["antennas"]]
        told = [{"top": active, **entry} for entry in entries]
        rows += measure(
            f"benchmark-{active}", told, load_scenario(figure["scenario"]), points=points, floors=False
        ).estimates
    return rows


def benchmark_figure(rows: Sequence[Row]) -> Figure:
    """The miss rate against M, with a panel for each K_a, beside the published points."""
    loads, published = (
        list(dict.fromkeys(row["active"] for row in rows)),
        read_option("figures", "benchmark")["published"],
    )
    figure, panels = new_figure(len(loads))
    for axes, active in zip(panels, loads, strict=True):
        own = [
            row | {"detector": row["detector"].replace(f"top {active}", "$K_a$")}
            for row in rows
            if row["active"] == active
        ]
        draw_curves(axes, own, "antennas", "miss_rate")
        _, antennas, *rates = zip(*(point for point in published if point[0] == active), strict=True)
        for name, values, colour in zip(("coordinate descent", "CL-MP"), rates, COLOURS, strict=False):
            axes.plot(antennas, values, "x", color=colour, markersize=10, label=f"published: {name}")
        axes.set_title(f"$K_a$ = {active}")
    return figure


def offset_rows(measure: Measure, extra: Sequence[Any]) -> list[Row]:
    """Each detector as it is and told the range, against the range; and then against the guard."""
    figure, rows = read_option("figures", "offsets"), []
    scenario, plain = load_scenario(figure["scenario"], **figure["settings"]), [*figure["detectors"], *extra]
    for reach in figure["carrier_offset"]:
        told = [{"name": name, "max_offset": reach, "label": f"{name}, searching"} for name in figure["detectors"]]
        found = measure(f"offsets-{reach}", plain + told, scenario, points=[{"carrier_offset": reach}], floors=False)
        rows += [row | {"detector": row["detector"].partition(" (told offsets")[0]} for row in found.estimates]
    return rows + measure("guards", plain, scenario, sweep={"guard": figure["guard"]}, floors=False).estimates


def offset_figure(rows: Sequence[Row]) -> Figure:
    (figure, panels), names = new_figure(2), list(dict.fromkeys(row["detector"] for row in rows))
    for axes, key in zip(panels, ("carrier_offset", "guard"), strict=True):
        draw_curves(axes, [row for row in rows if key in row], key, "ader", names)
    return figure


def suite_rows(measure: Measure, extra: Sequence[Any], words: Sequence[str] | None = None) -> list[Row]:
    """A row for each link and detector. `over_best` is its ADER over that of the baseline with the fewest errors."""
    suite, rows = read_option("figures", "suite"), []
    require(isinstance(words, list | None), "links must be a list, as in links=[DC,tone]")
    chosen = [title for title in suite["links"] if words is None or any(str(word) in title for word in words)]
    require(chosen, f"links={words} names none of the suite's links")
    for number, (title, link) in enumerate(suite["links"].items()):
        if title not in chosen:
            continue
        name, told, helped = link.pop("scenario"), link.pop("told", None), link.pop("front", None)
        scenario = load_scenario(name, **link)
        if isinstance(scenario.medium, ThreeGpp) and not find_spec("sionna"):
            log.warning('left out the link %s, which needs Sionna: in a clone, pip install ".[sionna]"', title)
            continue
        baselines = [
            {"name": name, "tune": True} for name in suite["baselines" if helped is None else "fewer_baselines"]
        ]
        if helped:
            label = "{} with mitigation" if helped.get("interference") else "{}"
            baselines += [each | helped | {"label": label.format(each["name"])} for each in baselines]
        told = told or {key: value for key, value in (helped or {}).items() if key != "interference"}
        ours = ["auto", *([{"name": "auto", **told}] if told else []), *extra]
        results = measure(
            f"league-{number}", [*ours, *baselines], scenario, 1 if helped is None else suite["share"], floors=False
        )
        (total,) = results.totals
        best = min(range(len(ours), len(ours) + len(baselines)), key=lambda at: total.count(at, "ader"))
        for place, row in enumerate(results.estimates):
            role = "best rival" if place == best else "ours" if place < len(ours) else "rival"
            ratio = None if place == best else total.ratio(place, best, "ader")
            rows.append({"link": title, **row, "role": role, "over_best": ratio})
    return rows


def suite_figure(rows: Sequence[Row]) -> Figure:
    """Each detector's ADER over the best baseline's, with a line for each link."""
    links = list(dict.fromkeys(row["link"] for row in rows))
    rows = [
        row | {"detector": re.sub(r"\(told .*", "(told)", row["detector"])} if row["role"] == "ours" else row
        for row in rows
    ]
    ours = list(dict.fromkeys(row["detector"] for row in rows if row["role"] == "ours"))
    figure = Figure(figsize=(10, 1.5 + 0.26 * len(links)), layout="constrained")
    axes, best = figure.subplots(), {row["link"]: row["detector"] for row in rows if row["role"] == "best rival"}
    for row in rows:
        ratio, line = row["over_best"], links.index(row["link"])
        if row["role"] == "rival" and ratio.value:
            axes.plot(ratio.value, line, "|", color="grey", label="the other baselines")
        elif row["role"] == "ours":
            rank = ours.index(row["detector"])
            style = {"color": COLOURS[rank % len(COLOURS)], "label": row["detector"]}
            if ratio.value:
                reach = [[ratio.value - ratio.low], [min(ratio.high, 1e9) - ratio.value]]
                axes.errorbar(
                    ratio.value, line + 0.25 * bool(rank), xerr=reach, fmt="o", markersize=4.5, capsize=2, **style
                )
            else:
                words = "no errors" if row["ader"].value is None else "the baseline made no errors"
                axes.annotate(
                    words, (0.02, line), xycoords=("axes fraction", "data"), color=style["color"], va="center"
                )
    axes.axvline(1, color="black", linewidth=1)
    ticks = [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50]
    axes.set(xscale="log", xlim=(0.015, 80), ylim=(len(links) - 0.4, -0.6))
    axes.set_xlabel("activity errors over the best baseline's, on the same frames (95% intervals)")
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_yticks(range(len(links)), links)
    axes.secondary_yaxis("right").set_yticks(range(len(links)), [literal(best[link]) for link in links], color="grey")
    axes.grid(alpha=0.3)
    return figure
