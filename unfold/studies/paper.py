"""The paper's figures and Table I, drawn from measured rows."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from unfold.catalogue import config_of
from unfold.evaluation.intervals import Estimate
from unfold.evaluation.plots import draw_curves, new_figure
from unfold.evaluation.report import Row
from unfold.evaluation.results import Results
from unfold.evaluation.sources import Simulated
from unfold.link.scenario import Scenario
from unfold.studies.complexity import FORMULAS, efficiency, multiplications, table_row


def spreading_figure(rows: Sequence[Row]) -> Figure:
    """Figure 10: a row of panels per delay profile, and a curve per speed."""
    profiles = list(dict.fromkeys(row["channel"] for row in rows))
    curves = [row | {"detector": f"{row['detector']}, {row['speed_kmh']} km/h"} for row in rows]
    names = list(dict.fromkeys(row["detector"] for row in curves))
    figure, panels = new_figure(2, len(profiles))
    for axes, (profile, metric) in zip(panels, [(p, m) for p in profiles for m in ("ader", "ber")], strict=True):
        draw_curves(axes, [row for row in curves if row["channel"] == profile], "spread", metric, names)
        axes.set_title(f"{profile} delay profile")
    return figure


def efficiency_rows(results: Results) -> list[Row]:
    """E_c of each detector that Table I counts. Without bit errors it has only a lower bound."""
    study, rows = results.study, results.estimates
    (key,) = study.points[0].settings
    scenarios = {
        point.settings[key]: point.test.scenario for point in study.points if isinstance(point.test, Simulated)
    }
    names = {candidate.label: table_row(config_of(candidate.detector)["name"]) for candidate in study.candidates}
    result = []
    for row in rows:
        if name := names.get(row["detector"]):
            ber, operations = row["ber"], multiplications(name, scenarios[row[key]])
            value = None if ber.value is None else efficiency(ber.value, operations)
            estimate = Estimate(value, efficiency(ber.high, operations), efficiency(ber.low, operations))
            own = {"sweep": key, key: row[key], "detector": row["detector"], "frames": row["frames"]}
            result.append(own | {"multiplications": operations, "efficiency": estimate})
    return result


def efficiency_figure(rows: Sequence[Row]) -> Figure:
    """Figure 11: a panel per sweep."""
    keys, names = (list(dict.fromkeys(row[field] for row in rows)) for field in ("sweep", "detector"))
    figure, panels = new_figure(len(keys))
    for axes, key in zip(panels, keys, strict=True):
        draw_curves(axes, [row for row in rows if row["sweep"] == key], key, "efficiency", names)
    return figure


def complexity_table(scenarios: Mapping[str, Scenario]) -> tuple[list[Row], Figure]:
    """Table I, with each formula worked out for some scenarios."""
    rows: list[Row] = [
        {"algorithm": name, "complex multiplications": formula}
        | {label: multiplications(name, scenario) for label, scenario in scenarios.items()}
        for name, formula in FORMULAS.items()
    ]
    figure = Figure(figsize=(8, 2), layout="constrained")
    axes = figure.subplots()
    axes.axis("off")
    cells = [[value if isinstance(value, str) else f"{value:.2e}" for value in row.values()] for row in rows]
    table = axes.table(cells, colLabels=list(rows[0]), cellLoc="left", loc="center", edges="horizontal")
    table.auto_set_column_width(range(len(rows[0])))
    table.scale(1, 1.3)
    return rows, figure
