"""Lightning's own callbacks, schedulers and state, in unbroken runs and in resumed ones."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import read_csv, tiny_scenario
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from torch.optim import lr_scheduler

import unfold
from unfold.io.checkpoint import read_checkpoint


class Dies(stock.Callback):
    """Ends the process after a step, for as long as there is a file `die`."""

    def __init__(self, step=7):
        self.step, self.seen, self.count = step, [], 0

    def on_train_batch_end(self, trainer, module, *_):
        self.seen.append((trainer.current_epoch, trainer.global_step))
        self.count += 1
        if module.step == self.step and Path("die").exists():
            Path("die").unlink()
            raise MemoryError

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


def train(output, steps=11, detector=None, **more):
    options = {"validation": {"every": 3, "batches": 1}, "data": {"batch": 2}, "report": None} | more
    return unfold.train(
        detector or {"name": "stf_unfolded", "layers": 2}, tiny_scenario(), steps, output=output, **options
    )


def state(folder):
    return read_checkpoint(Path(folder, "resume.safetensors"), "training")


def assert_same_run(first, second):
    weights = (
        {name: each for name, each in state(run)[0].items() if "ModelCheck" not in name} for run in (first, second)
    )
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert state(first)[1]["progress"] == state(second)[1]["progress"]
    best = (read_checkpoint(Path(run, "best.safetensors"), "detector")[0] for run in (first, second))
    torch.testing.assert_close(*best, rtol=0, atol=0)


def sgd(parameters):
    return torch.optim.SGD(parameters, 0.3, momentum=0.9)


RUNS = {
    "the default": lambda: {"trainer": {"accumulate_grad_batches": 2}},
    "a scheduler": lambda: {"optimizer": sgd, "scheduler": lambda own: lr_scheduler.StepLR(own, 4, 0.5)},
    "a plateau": lambda: {
        "scheduler": lambda own: lr_scheduler.ReduceLROnPlateau(
            own, threshold=9, patience=1, mode="max", threshold_mode="abs"
        )
    },
    "by epoch": lambda: {"scheduler": lambda own: {"scheduler": lr_scheduler.StepLR(own, 2, 0.5), "interval": "epoch"}},
    "early stopping": lambda: {"callbacks": [stock.EarlyStopping("validation/score", 9.0, patience=2)]},
    "EMA": lambda: {"callbacks": [stock.EMAWeightAveraging(decay=0.7)]},
    "SWA": lambda: {"callbacks": [stock.StochasticWeightAveraging(0.02, 2, 2, device=None)]},
}
LAST_RATES = {"a scheduler": 0.075, "a plateau": 0.005, "by epoch": 0.025}


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_equals_an_unbroken_one(cli, name):
    def run(output):
        settings, watcher = RUNS[name](), Dies()
        train(
            output, **settings | {"callbacks": [watcher, *settings.get("callbacks", [])]}, loggers=[CSVLogger(output)]
        )
        return watcher

    Path("die").touch()
    with pytest.raises(MemoryError):
        run("cut")
    resumed, whole = run("cut"), run("whole")
    assert_same_run("cut", "whole")
    assert resumed.count == whole.count and resumed.seen == [each for each in whole.seen if each[0] >= 2]
    assert whole.seen[-1] == ((2, 9) if name == "early stopping" else (3, 11))
    rates = [row["train/learning_rate"] for row in read_csv(next(Path("whole").rglob("metrics.csv")))]
    assert name not in LAST_RATES or float([each for each in rates if each][-1]) == pytest.approx(LAST_RATES[name])


@pytest.mark.parametrize("name", ["EMA", "SWA"])
def test_an_average_of_the_weights_is_what_comes_back(cli, name):
    class Improving(stock.Callback):
        def on_train_end(self, trainer, module):
            trainer.checkpoint_callback.progress["best"]["score"] = 99  # so that the average wins, if it is validated

    settings = RUNS[name]()
    settings["callbacks"] += [Improving()] if name == "SWA" else []
    found = train("run", detector={"name": "lamp", "layers": 2}, **settings, optimizer={"learning_rate": 0.003})
    average = settings["callbacks"][0]._average_model
    average = getattr(average, "module", average).detector
    torch.testing.assert_close(dict(found.named_parameters()), dict(average.named_parameters()), rtol=0, atol=0)
    assert unfold.evaluate(found, tiny_scenario(), 2, validation_frames=2).rows[0]["nmse"] < 1


def test_model_checkpoint_keeps_the_best_over_a_resume(cli):
    def run(output):
        saving = stock.ModelCheckpoint("kept", "{step}", monitor="validation/score", mode="max")
        train(output, callbacks=[Dies(), saving])
        return saving

    Path("die").touch()
    with pytest.raises(MemoryError):
        run("run")
    saving = run("run")
    assert [path.name for path in Path("kept").iterdir()] == ["step=3.ckpt"]
    assert torch.load(saving.best_model_path)["global_step"] == 3


@pytest.mark.parametrize("limit", [{"trainer": {"max_time": "00:00:00:05"}}, {"callbacks": "a timer"}], ids=str)
def test_a_time_limit_ends_a_call_and_not_the_run(cli, caplog, monkeypatch, limit):
    monkeypatch.setattr(stock.Timer, "time_elapsed", lambda timer, *_: 0 if timer.start_time() is None else 9)
    for step in range(1, 5):
        train("cut", 6, **{"callbacks": [stock.Timer("00:00:00:05")]} if "callbacks" in limit else limit)
        assert state("cut")[1]["progress"]["step"] == step
    assert "ended this run at step 4 of 6" in caplog.text
    train("cut", 6), train("whole", 6)
    assert_same_run("cut", "whole")


class Weighted:
    def __init__(self, inner, weight):
        self.inner, self.weight = inner, weight

    def __call__(self, frames, trace):
        return self.weight * self.inner(trace[-1].score, frames.active.float())


def test_nested_and_partial_targets(cli):
    named = train(
        "named",
        3,
        loss={"_target_": f"{__name__}.Weighted", "inner": {"_target_": "torch.nn.MSELoss"}, "weight": 2},
        optimizer={"_target_": "torch.optim.SGD", "_partial_": True, "lr": 0.3, "momentum": 0.9},
        scheduler={"_target_": "torch.optim.lr_scheduler.StepLR", "_partial_": True, "step_size": 1},
        callbacks=[
            {
                "_target_": "lightning.pytorch.callbacks.LambdaCallback",
                "on_train_end": {"_target_": "builtins.print", "_partial_": True},
            }
        ],
        trainer={"profiler": {"_target_": "lightning.pytorch.profilers.SimpleProfiler", "filename": "profile"}},
        seed=np.int64(1),
    )
    live = {
        "loss": Weighted(torch.nn.MSELoss(), 2),
        "optimizer": sgd,
        "scheduler": lambda own: lr_scheduler.StepLR(own, 1),
    }
    assert train("live", 3, **live, seed=1).threshold.raw.equal(named.threshold.raw)
    assert_same_run("named", "live")
    assert list(Path("named").rglob("*profile*"))
