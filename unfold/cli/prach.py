"""`unfold prach`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from unfold.catalogue import load_detector
from unfold.errors import check_int, require
from unfold.evaluation.plots import save
from unfold.evaluation.report import write_csv
from unfold.io.atomic import refuse_overwrite
from unfold.io.writers import check_format
from unfold.link.simulator import random_stream
from unfold.prach import Cell, Network, Traffic
from unfold.prach.ofdm import Placement
from unfold.prach.recording import (
    CELL_KEYS,
    META,
    PLACE_KEYS,
    annotation,
    check_annotations_replaceable,
    open_recording,
    write_annotations,
    write_recording,
)
from unfold.prach.scan import Scan
from unfold.prach.simulation import received_samples

OUTPUTS = {"output": [".csv"], "annotations": [META], "picture": [".png", ".pdf", ".svg"]}
COLUMNS = ("occasion", "time_s", "preamble", "delay_us", "offset_hz", "snr_db")
NEEDED = ("format", "root_index", "zero_correlation_zone", "sample_rate", "frequency")


def run(config: dict[str, Any]) -> None:
    require(
        bool(config["input"]) != bool(config["simulate"]), "give either input=RECORDING or simulate=FILE.sigmf-meta"
    )
    if config["simulate"]:
        _simulate(config)
    else:
        _detect(config)


def _placement(config: dict[str, Any], stated: Any) -> Placement:
    """The command line goes before what is `stated`."""
    known = {key: stated.get(key) if config[key] is None else config[key] for key in (*CELL_KEYS, *PLACE_KEYS)}
    missing = " and ".join(f"{key}=..." for key in NEEDED if known[key] is None)
    require(not missing, f"missing {missing}, which {config['input']} does not state")
    cell = Cell(**{key: known[key] for key in CELL_KEYS}, restricted_set=config["restricted_set"])
    return Placement(cell, known["sample_rate"], known["frequency"], known["start"] or 0.0, known["period"])


def _detect(config: dict[str, Any]) -> None:
    path, outputs = Path(config["input"]), {key: Path(config[key]) for key in OUTPUTS if config[key]}
    for key, output in outputs.items():
        check_format(output, OUTPUTS[key])
        refuse_overwrite(output, [path, path.with_suffix(META)])
    if "annotations" in outputs:
        check_annotations_replaceable(outputs["annotations"])
    recording = open_recording(path, config["datatype"], config["antennas"], config["variable"])
    placement = _placement(config, recording.stated)
    options = {key: config[key] for key in ("method", "false_alarm", "dynamic_range_db")}
    if config["checkpoint"]:
        require(config["method"] == "unfolded", f"method={config['method']} takes no checkpoint")
        options["method"] = load_detector(Network(), checkpoint=config["checkpoint"])

    scan, rows = Scan(recording, placement, options), list[dict[str, Any]]()
    for found in tqdm(scan, unit="occasion", leave=False, disable=None):
        _show(found, heading=not rows)
        rows += found
    print(f"{len(rows)} preamble(s) in {len(scan)} occasion(s)")
    scan.notice()
    if "output" in outputs:
        write_csv(outputs["output"], rows, COLUMNS)
    if "annotations" in outputs:
        notes = [annotation(placement, row) for row in rows]
        write_annotations(outputs["annotations"], recording, placement.sample_rate, notes)
    if picture := outputs.get("picture"):
        save(scan.figure(), picture.with_suffix(""), [picture.suffix[1:]])
    if outputs:
        print(f"Wrote {' and '.join(map(str, outputs.values()))}")


def _show(rows: list[dict[str, Any]], heading: bool) -> None:
    if rows and heading:
        tqdm.write("".join(f"{key:>13}" for key in rows[0]))
    for row in rows:
        tqdm.write("".join(f"{'-' if value is None else value:>13}" for value in row.values()))


def _simulate(config: dict[str, Any]) -> None:
    for key in OUTPUTS:
        require(not config[key], f"{key} is for a detection: simulate first, and then give that file as input")
    example, path = dict(config["example"]), Path(config["simulate"])
    if str(config["format"]) in ("0", "1", "2"):
        del example["spacing"]
    placement = _placement(config, example)
    traffic = Traffic(antennas=2 if config["antennas"] is None else config["antennas"], **config["traffic"])
    check_int("occasions", config["occasions"])
    rows, notes = list[dict[str, Any]](), list[dict[str, Any]]()

    def pieces() -> Iterator[np.ndarray]:
        sent = received_samples(placement, traffic, config["occasions"], random_stream(config["seed"], "test"))
        for number, (piece, devices) in enumerate(
            tqdm(sent, total=config["occasions"] + 1, leave=False, disable=None), -1
        ):
            yield piece
            for preamble, delay, offset in sorted(zip(*devices[:3], strict=True)) if devices else ():
                measures = {"delay_us": round(1e6 * float(delay), 3), "offset_hz": round(offset)}
                rows.append({"occasion": number, "preamble": int(preamble), **measures})
                notes.append(annotation(placement, rows[-1]))

    write_recording(path, placement, pieces(), notes)
    _show(rows, heading=True)
    print(f"Wrote {path}, with {len(rows)} preamble(s) in {config['occasions']} occasion(s)")
