import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, TINY, UNFOLD, read_csv, signal_when
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.io.checkpoint import read_checkpoint
from unfold.reuse.identity import canonical
from unfold.support.resources import CHECKPOINTS, options_of, read_option
from unfold.training.data import Synthetic
from unfold.training.evolution import Evolution
from unfold.training.loss import Loss
from unfold.training.module import DetectorModule

TRAIN = f"train {TINY} detector.layers=4 data.batch=8 validation.batches=2 validation.every=10"


def state(folder):
    return read_checkpoint(Path(folder, "resume.safetensors"), "training")


@pytest.mark.draws
def test_training_improves_and_logs(cli):
    cli(f"{TRAIN} detector=ae_unfolded scenario.antennas=12 trainer.max_steps=20 output=run")
    progress = state("run")[1]["progress"]
    assert (
        progress["best"]["score"] < progress["start"]["score"] and progress["best"]["ader"] <= progress["start"]["ader"]
    )
    assert unfold.load_detector("ae_unfolded", checkpoint="run/best.safetensors").layers == 4
    events = EventAccumulator("run/tensorboard").Reload()
    expected = {"train/total", "train/skipped_steps", "validation/ber", "validation/nmse_analytic", "damping/layer_04"}
    assert expected | {"threshold/layer_01", "neighbour_weights/layer_02_neighbour_4"} <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["error_against_layer"]
    assert events.PluginTagToContent("hparams")


def test_a_ruinous_run_keeps_the_starting_weights(cli, monkeypatch):
    forward = Loss.__call__
    monkeypatch.setattr(Loss, "__call__", lambda *arguments: {"total": -forward(*arguments)["total"]})
    cli(f"{TRAIN} trainer.max_steps=10 optimizer.learning_rate=1 output=run")
    weights, record = read_checkpoint(Path("run/best.safetensors"), "detector")
    weights["threshold.raw"][-1] = 0  # which is fitted for the start too
    assert record["validation"]["step"] == 0 and not any(weight.any() for weight in weights.values())


def test_non_finite_steps_are_skipped_and_counted(cli, monkeypatch):
    losses, factors = DetectorModule.losses, {1: torch.nan, 3: torch.inf}
    monkeypatch.setattr(
        DetectorModule, "losses", lambda *given: {"total": factors.get(given[2], 1) * losses(*given)["total"]}
    )
    assert "5 steps, 2 skipped" in cli(f"{TRAIN} trainer.max_steps=5 output=run").out
    assert state("run")[0]["optimizer_states/0/state/0/step"] == 3


def test_interrupted_runs_resume_to_the_same_weights(cli, refused):
    command = f"{TRAIN} trainer.max_steps=100 validation.every=25 threads=1"
    cli(f"{command} output=whole")

    def past(step):
        return lambda: Path("cut/resume.safetensors").exists() and state("cut")[1]["progress"]["step"] >= step

    assert signal_when(f"{command} output=cut", past(0), signal.SIGINT) != 0
    assert unfold.load_detector("stf_unfolded", checkpoint="cut/best.safetensors").layers == 4
    assert signal_when(f"{command} output=cut", past(25), signal.SIGKILL) == -signal.SIGKILL
    assert state("cut")[1]["progress"]["step"] < 100
    assert "other settings" in refused(f"{command} output=cut seed=1")
    cli(f"{command} output=cut")
    torch.testing.assert_close(state("cut")[0], state("whole")[0], rtol=0, atol=0)
    assert state("cut")[1]["progress"] == state("whole")[1]["progress"]


SPY = """
import json, os, torch
from unfold.detectors.amp.detectors import StfJabid

class Spy(StfJabid):
    def trace(self, frames):
        if self.training:
            seen = {"y": frames.y.abs().sum().item(), "weights": torch.cat(list(self.parameters())).tolist()}
            with open(f"rank{torch.distributed.get_rank()}.jsonl", "a") as log:
                print(json.dumps(seen | {"pid": os.getpid()}), file=log)
        return super().trace(frames)

def make():
    from unfold.support.resources import read_option
    options = read_option("detector", "stf_unfolded") | {"layers": 3}
    return Spy(**{key: value for key, value in options.items() if key not in ("name", "_target_")})
"""


def test_ddp_ranks_draw_different_data_and_keep_equal_weights(cli):
    Path("spy.py").write_text(SPY)
    command = (
        f"train {TINY} trainer=ddp detector=custom detector._target_=spy.make trainer.max_steps=4 validation.batches=1"
    )
    subprocess.run([Path(sys.executable).with_name("unfold"), *command.split(), "output=run"], check=True)
    first, second = (
        [json.loads(line) for line in Path(f"rank{rank}.jsonl").read_text().splitlines()] for rank in (0, 1)
    )
    assert first[0]["pid"] != second[0]["pid"]
    assert len({step["y"] for step in first + second}) == 8
    assert [step["weights"] for step in first] == [step["weights"] for step in second]
    assert any(first[-1]["weights"]) and state("run")[1]["progress"]["step"] == 4


def test_multirun_gives_each_job_its_own_folder(cli):
    cli(f"{TRAIN} trainer.max_steps=1 output=sweep optimizer.learning_rate=0.01,0.02 -m")
    assert sorted(path.parent.name for path in Path("sweep").glob("*/best.safetensors")) == [
        "optimizer.learning_rate=0.01",
        "optimizer.learning_rate=0.02",
    ]


def test_fine_tuning_on_a_labelled_file(cli):
    cli(f"simulate {TINY} frames=10 signal=false output=own.mat")
    cli("train experiment=finetune input=own.mat trainer.max_steps=2 data.batch=4 output=run")
    tensors, record = state("run")
    shipped = unfold.load_detector("stf_structured").state_dict()
    assert record["progress"]["frames"] == 2
    assert 0 < max((tensors[f"state_dict/detector.{key}"] - value).abs().max() for key, value in shipped.items()) < 0.01


def test_a_users_module_trains_and_joins_a_comparison(cli, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    target = "_target_:own_detector.MatchedFilter"
    own = f"detector=custom detector.{target.replace(':', '=')}"
    cli(f"train {TINY} {own} trainer.max_steps=30 validation.batches=4 output=run")
    detectors = f"detectors=[{{{target}}},{{{target},checkpoint:run/best.safetensors,label:trained}}]"
    cli(f"evaluate {TINY} {detectors} frames=128 errors=null output=out workers=1 floors=false")
    untrained, trained = read_csv("out/results.csv")
    assert untrained["detector"] == "MatchedFilter" and float(trained["ader_ratio_high"]) < 1


@pytest.mark.parametrize("experiment", options_of("experiment"))
def test_every_experiment_runs(cli, experiment):
    cli(f"train experiment={experiment} trainer.max_steps=1 validation.batches=1 data.batch=1 output=run")
    runs = [path.parent for path in Path("run").rglob("resume.safetensors")]
    assert runs and all(state(run)[1]["progress"]["skipped"] == 0 for run in runs)
    assert read_checkpoint(Path("run/best.safetensors"), "detector")[1]["stages"]


@pytest.mark.parametrize("path", sorted(CHECKPOINTS.glob("*.safetensors")), ids=lambda path: path.stem)
def test_shipped_checkpoints_say_how_to_remake_them(path):
    record = read_checkpoint(path, "detector")[1]
    if "structured" in path.stem:
        recipe = canonical(read_option("experiment", path.stem))
        assert record["config"]["checkpoint"] == recipe["checkpoint"] and len(record["stages"]) == len(recipe["stages"])
        assert (record["config"]["stages"], record["config"]["data"]["mix"]) == (
            recipe["stages"],
            recipe["data"]["mix"],
        )
        assert record["detector"]["limits"].items() >= read_option("detector", path.stem)["limits"].items()
    assert record["command"] == f"unfold train experiment={path.stem}" and path.stat().st_size < 300_000
    if record["config"].get("source"):
        return
    data = Synthetic(
        unfold.load_scenario(record["config"]["scenario"]["name"]), record["config"]["data"]["mix"], 1, None, 0
    )
    assert len({data.scenario_for("train", step).length for step in range(200)}) > 5


def test_evolution_strategies_descend_a_loss_that_has_no_gradient():
    torch.manual_seed(0)
    weights, target = torch.zeros(3, requires_grad=True), torch.tensor([1.0, -1.0, 0.5])
    adam = torch.optim.Adam([weights], 0.05)
    for _ in range(150):
        adam.zero_grad()
        Evolution(4, 0.2).surrogate([weights], lambda: (10 * (weights - target)).round().abs().sum()).backward()
        adam.step()
    torch.testing.assert_close(weights.detach(), target, atol=0.2, rtol=0)


def test_a_cut_run_of_evolution_strategies_resumes_to_the_same_weights(cli):
    command = f"{TRAIN} trainer.max_steps=30 threads=1 evolution={{pairs:2,scale:0.05}} output=cut"
    cli(f"{command} output=whole")
    signal_when(command, Path("cut/resume.safetensors").exists, signal.SIGTERM)
    cli(command)
    torch.testing.assert_close(state("cut")[0], state("whole")[0], rtol=0, atol=0)


def test_sigterm_is_no_success_and_the_run_resumes(cli):
    command = f"{TRAIN} trainer.max_steps=60 threads=1 output=cut"
    assert signal_when(command, Path("cut/resume.safetensors").exists, signal.SIGTERM) == 128 + signal.SIGTERM
    printed = cli(command)
    assert "60 steps" in printed.out and "step 60 of 60" in printed.out and "\r" not in printed.out + printed.err


def test_a_cut_ddp_run_resumes_to_the_same_weights_where_only_rank_0_sees_the_folder(cli):
    command = f"{TRAIN} trainer=ddp trainer.max_steps=40 threads=1 output=run"
    subprocess.run([*UNFOLD, *command.split(), "output=whole", "-m", "hydra/launcher=joblib"], check=True)

    def past_ten():
        return Path("run/resume.safetensors").exists() and state("run")[1]["progress"]["step"] >= 10

    assert signal_when(command, past_ten, signal.SIGTERM) == 128 + signal.SIGTERM
    assert state("run")[1]["progress"]["step"] < 40
    shutil.copytree("run", "rank0/run")
    Path("rank1").mkdir()
    cli(command)

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    slurm = {"SLURM_NTASKS": "2", "SLURM_JOB_NAME": "test", "SLURM_NODEID": "0", "MASTER_ADDR": "127.0.0.1"}
    environment = os.environ | slurm | {"MASTER_PORT": str(port)}
    ranks = [
        subprocess.Popen(
            [*UNFOLD, *command.split()], cwd=f"rank{n}", env=environment | {"SLURM_PROCID": n, "SLURM_LOCALID": n}
        )
        for n in "01"
    ]
    try:
        assert [rank.wait(200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for resumed in ("run", "rank0/run"):
        torch.testing.assert_close(state(resumed)[0], state("whole")[0], rtol=0, atol=0)


@pytest.mark.parametrize("devices", [1, 2])
def test_tasks_that_do_not_match_the_devices_are_refused(refused, monkeypatch, devices):
    for key, value in {
        "NTASKS": 4,
        "NTASKS_PER_NODE": 4,
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
        "JOB_NAME": "a",
    }.items():
        monkeypatch.setenv(f"SLURM_{key}", str(value))
    assert "set trainer.devices=4" in refused(f"{TRAIN} trainer.devices={devices}")
