"""`unfold prach`, on each kind of recording."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
from helpers import read_csv, save_v73

from unfold import prach

CELL = {"format": "A2", "spacing": 30e3, "root_index": 4, "zero_correlation_zone": 13}
PLACE = {"sample_rate": 7.68e6, "frequency": -1.5e6, "start": 2e-5}
TOLD = " ".join(f"{key}={value}" for key, value in (CELL | PLACE).items())


@pytest.fixture
def samples():
    """Preamble 23 on two antennas."""
    signal = np.pad(prach.waveform(prach.Cell(**CELL), 23, *PLACE.values()).numpy(), (0, 40))[:, None] * [1, 0.7j]
    return 0.3 * signal + 0.05 * np.random.default_rng(0).normal(size=(*signal.shape, 2)).view(complex)[..., 0]


def found(cli, command):
    printed = cli(f"prach output=found.csv {command}")
    assert not printed.err
    return [(int(row["occasion"]), int(row["preamble"])) for row in read_csv("found.csv")]


@pytest.mark.draws
def test_a_simulated_recording_gives_back_what_was_sent(cli):
    cli("prach simulate=demo.sigmf-meta occasions=35 period=5e-4 sample_rate=7.68e6 frequency=-2e6 traffic.snr_db=3")
    sent = sigmf.fromfile("demo.sigmf-meta").get_annotations()
    assert found(cli, "input=demo.sigmf-meta annotations=notes.sigmf-meta picture=profiles.png") == [
        (each["prach:occasion"], each["prach:preamble"]) for each in sent
    ]
    delays = [
        float(row["delay_us"]) - each["prach:delay_us"] for row, each in zip(read_csv("found.csv"), sent, strict=True)
    ]
    assert len(sent) == 105 and 0 < np.median(delays) < 0.3 and Path("profiles.png").stat().st_size > 10_000
    notes = sigmf.fromfile("notes.sigmf-meta")
    notes.validate()
    assert len(notes.get_annotations()) == 210 and notes.read_samples(0, 4).shape == (4, 2)


@pytest.mark.parametrize(
    ("name", "kind", "scale", "shift", "options"),
    [
        ("a.cf32", "<f4", 1, 0, ""),
        ("a.cs16", "<i2", 2e4, 0, ""),
        ("a.cu8", "u1", 127, 128, ""),
        ("a.bin", ">i2", 2e4, 0, "datatype=ci16_be"),
    ],
)
def test_raw_samples(cli, samples, name, kind, scale, shift, options):
    (scale * samples.view(float) + shift).astype(kind).tofile(name)
    assert found(cli, f"input={name} antennas=2 {TOLD} {options} annotations=a.sigmf-meta") == [(0, 23)]
    assert sigmf.fromfile("a.sigmf-meta").sample_count == len(samples)


@pytest.mark.parametrize("method", ["unfolded", "greedy", "correlator"])
def test_arrays_that_state_their_cell(cli, samples, method):
    np.savez("a.npz", samples=samples, **CELL, **PLACE)
    scipy.io.savemat("a.mat", {"rx": samples.T, **CELL, **PLACE, "root_index": 4.0})
    save_v73("b.mat", {"rx": samples[:, :1], "other": samples[:9]})
    for source in ("a.npz", "a.mat", f"b.mat variable=rx {TOLD}"):
        assert found(cli, f"input={source} method={method}") == [(0, 23)]


def test_a_wrong_cell_is_said_and_gives_an_empty_table(cli, samples):
    np.savez("a.npz", samples=samples, **CELL, **PLACE)
    printed = cli("prach input=a.npz root_index=70 output=found.csv")
    assert "0 preamble(s)" in printed.out and printed.err.count("\n") == 1 and "no preamble explains" in printed.err
    assert Path("found.csv").read_text().startswith("occasion,time_s,preamble,")


def test_only_the_occasions_are_read(cli, samples, monkeypatch):
    with open("long.cf32", "wb") as stream:  # a sparse file of 16 GiB
        stream.seek(round(200 * PLACE["sample_rate"]) * 8)
        stream.write(samples[:, 0].astype("<c8").tobytes())
        stream.truncate(2**34)
    assert found(cli, f"input=long.cf32 {TOLD} period=100") == [(2, 23)]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "either input"),
        ("input=none.npz", "does not exist"),
        ("input=a.cf32", "missing format=... and root_index"),
        (f"input=a.bin {TOLD}", "datatype=cf32_le"),
        (f"input=a.bin {TOLD} datatype=rf32_le", "complex"),
        (f"input=a.cf32 {TOLD} antennas=7", "bytes"),
        ("input=a.npz frequency=1e6", "outside the recording"),
        ("input=a.npz start=1", "too short"),
        ("input=a.npz format=3", "not supported"),
        ("input=a.npz restricted_set=type_b", "not supported"),
        ("input=a.npz variable=rx", "no variable rx"),
        ("input=a.npz antennas=2", "states its own"),
        ("input=a.npz output=a.txt", ".csv"),
        ("input=bare.sigmf-meta", "no samples"),
        ("input=bare.sigmf-meta annotations=bare.sigmf-meta", "overwrite"),
        ("input=cut.sigmf-meta", "damaged"),
        ("simulate=a.npz", ".sigmf-meta"),
        ("simulate=new.sigmf-meta traffic.delay=1", "within the prefix"),
    ],
)
def test_bad_input_gets_one_line(refused, samples, command, cause):
    np.savez("a.npz", samples=samples, **CELL, **PLACE)
    for name in ("a.cf32", "a.bin"):
        samples[:1000].astype("<c8").tofile(name)
    metadata = json.dumps({"global": {"core:datatype": "cf32_le"}, "captures": [], "annotations": []})
    Path("bare.sigmf-meta").write_text(metadata)
    Path("cut.sigmf-meta").write_text(metadata[:30])
    assert cause in refused(f"prach {command}")


def test_the_figure_has_every_detector_with_intervals(cli):
    cli("reproduce figure=prach frames=1 output=out")
    rows = read_csv("out/prach.csv")
    assert {row["detector"] for row in rows} == {"unfolded", "greedy", "correlator"} and len(rows) == 81
    assert all(float(row["miss_rate_high"]) > 0 for row in rows) and Path("out/prach.pdf").exists()
