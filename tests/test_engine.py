"""`unfold evaluate` and `reproduce`: the same counts however the work is cut up."""

import operator
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import torch
from helpers import TINY, UNFOLD, read_csv, signal_when, tiny_scenario

import unfold
from unfold.evaluation.sources import Simulated
from unfold.evaluation.workers import Workers
from unfold.studies.timing import peak_megabytes
from unfold.support.resources import read_option

SWEEP = (
    f"evaluate {TINY} detectors=[stf_unfolded,somp] sweep=snr_db values=[0,8] "
    "errors=30 min_frames=8 frames=150 frames_per_codebook=4 floors=false"
)


def counts(folder):
    return read_csv(f"{folder}/results.csv", ["ms_per_frame"]), read_csv(f"{folder}/roc.csv")


@pytest.mark.draws
def test_counts_do_not_depend_on_workers_batches_or_shards(cli, refused):
    printed = cli(f"{SWEEP} output=one workers=1").out
    rows = counts("one")[0]
    assert "ADER" in printed and Path("one/results.png").exists() and Path("one/roc.png").exists()
    assert float(rows[0]["misses"]) + float(rows[0]["false_alarms"]) >= 30 and int(rows[0]["frames"]) < 150
    assert float(rows[1]["ader_ratio"]) == pytest.approx(float(rows[1]["ader"]) / float(rows[0]["ader"]))
    cli(f"{SWEEP} output=two workers=2 batch=3")
    assert counts("two") == counts("one")

    sharded = f"{SWEEP} output=split workers=1 shards=3"
    cli(f"{sharded} shard=0,2 -m")
    assert "shard 1 of 3 is missing" in refused(f"{sharded} merge=true")
    cli(f"{sharded} shard=1")
    journal = Path("split/journal-1-of-3.jsonl")
    shutil.copy(journal, "split/journal-copy.jsonl")
    assert "shard 1 is repeated" in refused(f"{sharded} merge=true")
    journal.write_text(journal.read_text().splitlines(keepends=True)[0])
    Path("split/journal-copy.jsonl").unlink()
    assert "shard 1 of 3 is unfinished" in refused(f"{sharded} merge=true")
    cli(f"{sharded} shard=1")
    cli(f"{sharded} merge=true")
    assert counts("split") == counts("one")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_run_shards(cli, launcher):
    command = f"{SWEEP} output=split workers=1 shards=2"
    subprocess.run([*UNFOLD, *command.split(), "shard=0,1", "-m", f"hydra/launcher={launcher}"], check=True)
    cli(f"{command} merge=true")
    cli(f"{SWEEP} output=one workers=1")
    assert counts("split") == counts("one")


def test_a_killed_run_resumes_to_the_same_numbers(cli, refused):
    command, journal = f"{SWEEP} errors=null frames=600", Path("killed/journal.jsonl")
    signal_when(
        f"{command} output=killed workers=2", lambda: journal.exists() and journal.stat().st_size > 9000, signal.SIGKILL
    )
    assert not Path("killed/results.csv").exists()
    with journal.open("a") as stream:
        stream.write('{"point":0,"blo')
    assert "seed differs" in refused(f"{command} output=killed seed=1")
    cli(f"{command} output=killed workers=1")
    cli(f"{command} output=whole workers=1")
    assert counts("killed") == counts("whole")


def test_zero_errors_are_reported_as_a_bound(cli):
    printed = cli(f"evaluate {TINY} scenario.snr_db=40 detectors=[stf_structured] frames=30 output=out workers=1").out
    row, floor = read_csv("out/results.csv")
    assert row["ader"] == "" and float(row["ader_high"]) == pytest.approx(3 / 600, rel=0.01)
    assert "no errors in 600 decisions: below 5.0e-03 if errors are independent" in printed
    assert floor["detector"] == "genie floor"


def test_thresholds_are_set_on_validation_frames(cli, monkeypatch):
    splits, draw = [], Simulated.block
    monkeypatch.setattr(Simulated, "block", lambda self, number: splits.append(self.split) or draw(self, number))
    detectors = "detectors=[covariance_ml,{name:stf_structured,false_alarm:0.05},somp]"
    sizes = "frames=128 validation_frames=96"
    cli(f"evaluate {TINY} scenario.snr_db=5 {detectors} {sizes} output=out workers=1 floors=false")
    covariance, structured, somp = read_csv("out/results.csv")
    assert splits.count("validation") == 6 and somp["tuned_threshold"] == ""
    assert float(covariance["ader"]) < float(somp["ader"])
    assert float(structured["false_alarm_rate"]) == pytest.approx(0.05, abs=0.025)


def test_a_file_is_scored_as_the_library_scores_it(cli):
    cli(f"simulate {TINY} scenario.snr_db=3 frames=40")
    cli("evaluate input=frames.npz detectors=[stf_unfolded] output=out workers=2")
    frames = unfold.load_frames("frames.npz")
    expected, (row,) = unfold.measure(frames, unfold.load_detector("stf_unfolded")(frames)), read_csv("out/results.csv")
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.draws
def test_reproduce_writes_every_format(cli):
    cli("reproduce frames=2 frames_per_codebook=1 output=paper workers=1")
    for name in ("figure6", "figure7", "figure8", "figure9", "figure10", "figure11", "table1", "benchmark"):
        assert Path(f"paper/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"paper/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert len(read_csv(f"paper/{name}.csv")) >= 6
    assert len(read_csv("paper/figure10.csv")) == 32


def test_bench_reports_ratios(cli):
    cli(
        "bench threads=1 frames=2 repeats=1 output=b.csv", "cases=[{scenario:large,devices:20,detectors:[ae_released]}]"
    )
    plain, row = read_csv("b.csv")
    assert float(row["over_plain"]) == pytest.approx(float(row["frames_per_s"]) / float(plain["frames_per_s"]))
    assert all(float(row[key]) > 0 for key in ("layer_over_products", "latency_ms", "peak_mb"))
    assert float(row["peak_mb"]) < 0.9 * peak_megabytes()  # its own, and not that of the process that started it


def test_peak_memory_where_the_kernel_lists_none(monkeypatch):
    listed = peak_megabytes()
    monkeypatch.setattr(Path, "read_text", lambda path: "Name:\tpython\nVmRSS:\t1 kB\n")
    assert peak_megabytes() >= 0.9 * listed


def test_sigterm_is_no_success(cli):
    journal = Path("cut/journal.jsonl")
    assert signal_when(f"{SWEEP} errors=null frames=9000 output=cut workers=2", journal.exists, signal.SIGTERM) == 143


def test_workers_are_not_forked_once_cuda_has_started(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    with Workers(lambda value: value + 1, 2) as workers:
        assert workers.pool._mp_context.get_start_method() == "spawn"
        assert list(workers.map(operator.call, [(1,)])) == [2]


@pytest.mark.draws
def test_the_table_fits_100_columns_and_a_log_gets_no_bars(cli):
    detectors = "detectors=[somp,{name:auto,top:3,gains:true,label:a_label_that_is_much_longer_than_any_column}]"
    printed = cli(f"evaluate {TINY} {detectors} sweep=snr_db values=[-5,30] frames=3 output=out workers=1")
    assert max(map(len, printed.out.splitlines())) <= 100 and "ADER / first" in printed.out and "\r" not in printed.err


@pytest.mark.draws
def test_a_bound_is_not_drawn_like_a_measurement():
    axes = unfold.evaluate("auto", tiny_scenario(), 8, sweep={"snr_db": [-8, 40]}, floors=False).plot("ader").axes[0]
    marked = [line.get_xdata() for line in axes.lines if line.get_marker() not in ("None", "")]
    assert {x for values in marked for x in values} == {-8} and [arrow.xy[0] for arrow in axes.texts] == [40]


def test_counts_of_old_and_new_weights_are_never_mixed(refused, cli):
    command = f"evaluate {TINY} frames=2 output=out workers=1 floors=false"
    cli(command, "detectors=[{name:ae_unfolded,checkpoint:shipped_v1}]")
    old = read_csv("out/results.csv")
    assert "checkpoint=shipped_v1, as it began" in cli(command, "detectors=[ae_unfolded]").err
    assert read_csv("out/results.csv") == old
    assert "weights differs" in refused(command, "detectors=[{name:ae_unfolded,checkpoint:shipped_v3}]")


@pytest.mark.draws
def test_the_league_is_one_command(cli):
    printed = cli(
        "reproduce figure=league links=[cell-free,gains] frames=1 validation_frames=16 output=out workers=1"
    ).out
    rows, league = read_csv("out/league.csv"), read_option("figures", "suite")
    adapted = [f"{name} (adapted)" for name in ("auto", *league["fewer_baselines"])]
    assert {row["detector"] for row in rows} == {"auto", "auto (told array)", *league["baselines"], *adapted}
    assert [row["link"] for row in rows if row["role"] == "best rival"] == ["cell-free", "antenna gains †"]
    for link in league["links"].values():
        settings = {key: value for key, value in link.items() if key not in ("scenario", "told", "front")}
        assert unfold.load_scenario(link["scenario"], **settings).length
    assert all(bool(row["tuned_threshold"]) == (row["role"] != "ours") for row in rows)
    assert "cell-free" in printed and Path("out/league.png").exists()
