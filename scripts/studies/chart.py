"""A study's error rates as a chart, with a line for each case and a mark for each detector."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from unfold.evaluation.plots import COLOURS, MARKERS
from unfold.evaluation.report import write_csv

KEPT = ("frames", "ader", "ader_low", "ader_high", "ber", "nmse", "misfit_rate", "iterations", "ms_per_frame")


class Chart:
    def __init__(self, name: str) -> None:
        self.path, self.rows = Path("results", name), list[dict[str, Any]]()

    def add(self, case: str, rows: Iterable[Mapping[str, Any]], panel: str = "") -> None:
        """`rows` are those of `unfold.Results`."""
        for row in rows:
            self.rows.append(
                {"panel": panel, "case": case, "detector": row["detector"]} | {key: row.get(key) for key in KEPT}
            )

    def save(self) -> None:
        """As results/NAME.png and results/NAME.csv. An arrow is the upper bound of a rate with no errors."""
        panels, cases, detectors = (
            list(dict.fromkeys(row[key] for row in self.rows)) for key in ("panel", "case", "detector")
        )
        height = 1.2 + len(cases) * (0.16 + 0.06 * len(detectors))
        figure = Figure(figsize=(7 + 1.5 * len(panels), height), layout="constrained")
        axes, marks = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0], {}
        for row in self.rows:
            own, number = axes[panels.index(row["panel"])], detectors.index(row["detector"])
            place, colour = cases.index(row["case"]) + 0.7 * ((number + 0.5) / len(detectors) - 0.5), COLOURS[number]
            if not row["ader"]:
                own.plot(row["ader_high"], place, "<", color=colour, markerfacecolor="none")
                continue
            own.plot([row["ader_low"] or row["ader"], row["ader_high"] or row["ader"]], [place] * 2, color=colour)
            (marks[row["detector"]],) = own.plot(row["ader"], place, MARKERS[number], color=colour, markersize=4.5)
        for own, title in zip(axes, panels, strict=True):
            own.set(xscale="log", title=title, ylim=(len(cases) - 0.5, -0.5), xlabel="ADER, with its 95% interval")
            own.set_yticks(range(len(cases)), cases)
            own.grid(axis="x", alpha=0.3)
            for line in range(0, len(cases), 2):
                own.axhspan(line - 0.5, line + 0.5, color="0.95", zorder=0)
        figure.legend(marks.values(), marks.keys(), loc="outside lower center", ncols=min(len(marks), 4), frameon=False)
        figure.savefig(self.path.with_suffix(".png"), dpi=120)
        write_csv(self.path.with_suffix(".csv"), self.rows)
