"""What `evaluate` returns."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfold.errors import require
from unfold.evaluation.report import Row, flat_row, result_rows, roc_rows, write_csv
from unfold.evaluation.study import Study
from unfold.evaluation.tables import html_table, point_title, terminal_table
from unfold.evaluation.totals import Totals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results:
    """A comparison. It prints as a table, and shows as one in a notebook. A single shard's has no rows."""

    def __init__(self, study: Study, totals: Sequence[Totals], floors: bool, folder: Path | None) -> None:
        self.study, self.totals, self._floors = study, totals, floors
        self._keys = list(dict.fromkeys(key for point in study.points for key in point.settings))
        self.folder = folder

    @cached_property
    def estimates(self) -> list[Row]:
        return result_rows(self.study, self.totals, self._floors) if self.totals else []

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """One for each point and detector, with the columns of results.csv. An empty cell is None."""
        flat = [flat_row(row) for row in self.estimates]
        return [dict.fromkeys(key for cells in flat for key in cells) | cells for cells in flat]

    def plot(self, metric: str | None = None, axes: "Axes | None" = None) -> "Figure":
        """ADER, BER and NMSE against the swept setting or the layer; or one metric, on any axes of your own."""
        from unfold.evaluation import plots

        rows, key = self.estimates, self._keys[0] if self._keys else ""
        if self.study.by_layer:
            rows, key = plots.layer_curves(rows, self._keys), "layer"
        elif len(self._keys) != 1 or not all(point.settings for point in self.study.points):
            rows, key = [row | {"": point_title(row, self._keys) or row["detector"]} for row in rows], ""
        require(
            not metric or (metric in plots.METRIC_LABELS and any(row.get(metric) for row in rows)),
            f"these results have no {metric} to plot",
        )
        if axes is None:
            return plots.sweep_figure(rows, key, [metric] if metric else None)
        plots.draw_curves(axes, rows, key, metric or "ader")
        return axes.figure  # type: ignore[return-value]

    def save(self, folder: str | Path) -> None:
        """Write results.csv, results.png, results.pdf, roc.csv and roc.png."""
        from unfold.evaluation import plots

        folder, curves = Path(folder).expanduser(), list(roc_rows(self.study, self.totals))
        write_csv(folder / "results.csv", self.estimates)
        write_csv(folder / "roc.csv", curves)
        plots.save(self.plot(), folder / "results")
        plots.save(plots.roc_figure(curves, self._keys), folder / "roc", ["png"])

    def __repr__(self) -> str:
        return terminal_table(self.estimates, self._keys)

    def _repr_html_(self) -> str:
        return html_table(self.estimates, self._keys)
