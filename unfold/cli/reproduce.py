"""`unfold reproduce`."""

import math
from functools import cache, partial
from pathlib import Path
from typing import Any

from tabulate import tabulate

from unfold.catalogue import load_scenario
from unfold.errors import check_choice, check_int, require
from unfold.evaluation.compare import evaluate
from unfold.evaluation.intervals import Estimate
from unfold.evaluation.plots import save, sweep_figure
from unfold.evaluation.report import write_csv
from unfold.evaluation.results import Results
from unfold.evaluation.tables import terminal_table
from unfold.prach import study as prach
from unfold.reuse.folders import in_fresh_folder
from unfold.studies.field import (
    benchmark_figure,
    benchmark_rows,
    offset_figure,
    offset_rows,
    suite_figure,
    suite_rows,
)
from unfold.studies.paper import complexity_table, efficiency_figure, efficiency_rows, spreading_figure
from unfold.support.resources import read_option

PUBLISHED = ("6", "7", "8", "9", "10", "11", "table1", "benchmark")
LISTA_FRAMES = 4096
PRACH_OCCASIONS = {"quick": 256, "full": 4096}
EFFICIENCY_OF = ("6", "7", "9")


def run(config: dict[str, Any]) -> None:
    wanted = PUBLISHED if config["figure"] == "all" else config["figure"]
    wanted = [str(each) for each in (wanted if isinstance(wanted, list | tuple) else [wanted])]
    wanted = ["benchmark" if each == "2" else each for each in wanted]  # its number where it was published
    for each in wanted:
        check_choice("figure", each, (*PUBLISHED, "lista", "offsets", "prach", "suite", "league"))
    check_choice("preset", config["preset"], config["presets"])
    require(isinstance(config["extra"], list), "extra must be a list, as in extra=[stf_structured]")
    for key in ("frames", "steps"):
        check_int(key, 1 if config[key] is None else config[key])
    preset = {
        key: value if config[key] is None else config[key] for key, value in config["presets"][config["preset"]].items()
    }
    settings = preset | {key: config[key] for key in ("seed", "mode", "device", "workers")}
    folder = Path(config["output"] or f"results/paper-{config['preset']}")
    in_fresh_folder(folder, bool(config["output"]), partial(_draw, wanted, config, settings))


def _draw(wanted: list[str], config: dict[str, Any], settings: dict[str, Any], folder: Path) -> None:
    def measure(name: str, detectors: Any, scenario: Any, share: float = 1, **options: Any) -> Results:
        own = settings | {"frames": math.ceil(share * settings["frames"])}
        return evaluate(detectors, scenario, output=folder / f"{name}-counts", save=False, **own, **options)

    @cache
    def paper(number: str) -> Results:
        figure = read_option("figures", number)
        scenario, detectors = (
            load_scenario(figure["scenario"], **figure["settings"]),
            figure["detectors"] + config["extra"],
        )
        return measure(f"figure{number}", detectors, scenario, sweep=figure["grid"], floors=number != "10")

    for each in wanted:
        name = f"figure{each}" if each.isdigit() else each
        if each == "table1":
            rows, figure = complexity_table({label: load_scenario(label) for label in ("small", "large")})
        elif each == "11":
            rows = [row for number in EFFICIENCY_OF for row in efficiency_rows(paper(number))]
            figure = efficiency_figure(rows)
        elif each == "benchmark":
            rows = benchmark_rows(measure, config["extra"])
            figure = benchmark_figure(rows)
            print(terminal_table(rows, ["active", "antennas"]))
        elif each == "lista":
            from unfold.studies.sparse_recovery import lista_figure, lista_rows  # which loads Lightning

            rows = lista_rows(folder, config["frames"] or LISTA_FRAMES, config["seed"], config["steps"])
            figure = lista_figure(rows)
            for row in (row for row in rows if row["layer"] == rows[-1]["layer"]):
                published = f", published {row['published_db']}" if row["published_db"] else ""
                print(
                    f"{row['detector']}, {row['layer']} layers: NMSE {row['nmse_db']:.2f} dB "
                    f"on {row['frames']} frames{published}"
                )
        elif each == "offsets":
            rows = offset_rows(measure, config["extra"])
            figure = offset_figure(rows)
            print(terminal_table(rows, ["carrier_offset", "guard"]))
        elif each == "prach":
            rows = prach.figure_rows(config["frames"] or PRACH_OCCASIONS[config["preset"]], config["seed"])
            figure = prach.figure(rows)
            shown = [
                {key: f"{value:.2g}" if isinstance(value, Estimate) else value for key, value in row.items()}
                for row in rows
            ]
            print(tabulate(shown, "keys"))
        elif each in ("suite", "league"):  # its former name
            rows = suite_rows(measure, config["extra"], config["links"])
            figure = suite_figure(rows)
            print(terminal_table([row | {"ader_ratio": None} for row in rows if row["role"] != "rival"], ["link"]))
        else:
            rows, key = paper(each).estimates, list(paper(each).study.points[0].settings)[-1]
            figure = spreading_figure(rows) if each == "10" else sweep_figure(rows, key, ("nmse", "ader", "ber"))
            print(paper(each))
        write_csv(folder / f"{name}.csv", rows)
        save(figure, folder / name)
        print(f"Wrote {folder / name}.png, .pdf and .csv\n")
