"""Stored work is reused only if the code behind it has the same source and the same state."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DETECTORS, tiny_scenario
from lightning.pytorch.callbacks import Callback, EMAWeightAveraging

import unfold
from unfold.evaluation.engine import run_study
from unfold.io.checkpoint import read_checkpoint, write_checkpoint
from unfold.reuse import provenance
from unfold.reuse.provenance import Provenance
from unfold.training.run import Run

SETTINGS = {"cut": 1.0}
BRIEFLY = {"validation": {"every": 2, "batches": 1}, "data": {"batch": 4}}


def evidence(x):
    return x.abs().square().mean(2).unflatten(1, (-1, 2)).sum(2)


class Energy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, frames):
        x = frames.codebook.mH @ frames.y
        score = torch.sigmoid(self.slope * (evidence(x) - SETTINGS["cut"]))
        return unfold.Detection.joint(score, 0.5, torch.zeros(*score.shape, frames.groups, dtype=torch.long), x)


EDITS = {
    "a helper": lambda patch: patch.setitem(globals(), "evidence", lambda x: x.abs().mean(2)[:, ::2]),
    "the package": lambda patch: patch.setattr("unfold.link.settings.Settings.nominal_noise_var", 0.3),
    "a setting in a dict": lambda patch: patch.setitem(SETTINGS, "cut", 0.97),
}
OF_SOURCE = ("a helper", "the package")


def scored(output, detector=Energy, **more):
    options = {"frames_per_codebook": 8, "floors": False, "output": output, "save": False}
    return unfold.evaluate(detector(), tiny_scenario(), 16, **options, **more)


def trained(output, **more):
    return unfold.train(Energy(), tiny_scenario(), 2, output=output, **BRIEFLY, **more)


@pytest.mark.parametrize("edit", EDITS)
def test_evaluate_after_an_edit(cli, monkeypatch, caplog, edit):
    old, _ = scored("study-{hash}"), scored("named")
    assert scored("study-{hash}").rows == old.rows and "reusing 16 frames" in caplog.text
    journal, named = (old.folder / "journal.jsonl").read_bytes(), Path("named/journal.jsonl").read_bytes()
    EDITS[edit](monkeypatch)
    new = scored("study-{hash}")
    assert new.folder != old.folder and (old.folder / "journal.jsonl").read_bytes() == journal
    assert new.rows[0]["ader"] == scored(None).rows[0]["ader"] and scored("study-{hash}").folder == new.folder
    if edit in OF_SOURCE:
        with pytest.raises(unfold.InputError, match="other code"):
            scored("named")
    else:
        assert scored("named").rows[0]["ader"] == new.rows[0]["ader"] != old.rows[0]["ader"]
        assert Path("named/earlier-1/journal.jsonl").read_bytes() == named


def test_shards_of_different_code_never_meet(cli, monkeypatch):
    scored("one", shards=2, shard=0)
    with monkeypatch.context() as patch:
        EDITS["a helper"](patch)
        with pytest.raises(unfold.InputError, match="other code"):
            scored("one", shards=2, shard=1)
        scored("one/elsewhere", shards=2, shard=1)
    with pytest.raises(unfold.InputError, match="other code"):
        scored("one", shards=2, merge=True)


def test_shards_of_different_state_are_counted_again(cli, monkeypatch, caplog):
    scored("one", shards=2, shard=0)
    monkeypatch.setitem(SETTINGS, "cut", 0.5)
    scored("one", shards=2, shard=1)
    assert scored("one", shards=2, merge=True).rows[0]["ader"] == scored(None).rows[0]["ader"]
    assert "counting all the frames again" in caplog.text


DITHER = np.random.default_rng(0)


class Dithered(Energy):
    def forward(self, frames):
        DITHER.random()
        return super().forward(unfold.Frames(frames.y + torch.randn_like(frames.y), frames.codebook, 1, 2, 2, 2))


def test_a_detector_that_draws_random_numbers_merges_its_shards(cli, caplog):
    for shard in (0, 1):
        scored("one", Dithered, shards=2, shard=shard)
    assert scored("one", Dithered, shards=2, merge=True).rows[0]["nmse"] == scored(None, Dithered).rows[0]["nmse"]
    assert "again" not in caplog.text


@pytest.mark.parametrize("edit", EDITS)
def test_train_after_an_edit(cli, monkeypatch, capsys, edit):
    trained(None), trained("named"), trained(None)
    assert "Reusing 2 of 2 steps" in capsys.readouterr().out
    EDITS[edit](monkeypatch)
    new = trained(None)
    assert len(list(Path("runs").iterdir())) == 2 and "Reusing" not in capsys.readouterr().out
    if edit in OF_SOURCE:
        with pytest.raises(unfold.InputError, match="other code"):
            trained("named")
    else:
        assert trained("named").slope == new.slope and Path("named/earlier-1/best.safetensors").exists()


def scaling(factor):
    class Scales(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            optimizer.param_groups[0]["lr"] *= factor

    return Scales()


VARIED = {
    "optimizer": lambda value: lambda parameters: torch.optim.Adam(parameters, 0.1, betas=(value, value)),
    "scheduler": lambda value: lambda optimizer: torch.optim.lr_scheduler.StepLR(optimizer, 1, value),
    "loss": lambda value: lambda frames, trace: (trace[-1].score - value).square().mean(),
    "callbacks": lambda value: [scaling(value)],
    "stock callbacks": lambda value: [EMAWeightAveraging(decay=value)],
}


@pytest.mark.parametrize("part", VARIED)
def test_no_argument_of_a_trainers_part_is_hidden(cli, capsys, part):
    for value, reused in ((0.9, False), (0.9, True), (0.5, False)):
        trained("named", **{part.split()[-1]: VARIED[part](value)})
        assert ("Reusing" in capsys.readouterr().out) == reused


def test_state_that_cannot_be_read_is_never_taken_for_the_same(cli, capsys, caplog):
    lock = threading.Lock()
    for _ in range(2):
        trained("named", loss=lambda frames, trace: lock and trace[-1].score.mean())
    assert "Reusing" not in capsys.readouterr().out and "a lock, whose state cannot be read" in caplog.text


def test_files_and_variables_that_a_users_code_names_are_its_state(cli, monkeypatch):
    def code():
        return Provenance.of(lambda: ("taps.txt", "MY_GAIN"))

    Path("taps.txt").write_text("1")
    stored = vars(code())
    code().check(Path(), stored)
    with monkeypatch.context() as patch, pytest.raises(unfold.InputError, match="state differs"):
        patch.setenv("MY_GAIN", "2")
        code().check(Path(), stored)
    Path("taps.txt").write_text("2")
    with pytest.raises(unfold.InputError, match=r"taps\.txt"):
        code().check(Path(), stored)


def test_comments_and_line_numbers_are_no_edit():
    def digests(text):
        exec(text, scope := {"__name__": "mine"})
        return Provenance.of(scope["f"]).digests

    plain = digests("def f(x): return 2 * x")
    assert plain == digests("\n\ndef f(x):\n    # doubled\n    return 2 * x") != digests("def f(x): return 3 * x")


def test_our_own_detectors_and_links_have_no_users_code_and_no_changing_state():
    def code():
        return Provenance.of(detectors, unfold.load_scenario("cdl"), Run, run_study)

    detectors = [unfold.load_detector(name) for name in DETECTORS]
    before = code()
    for detector in detectors:
        unfold.detect(detector, unfold.simulate(tiny_scenario(), 1))
    assert code() == before and not before.has_users_code


def test_the_next_release_takes_over_a_run(cli, monkeypatch, capsys):
    trained("named")
    monkeypatch.setattr(provenance, "RELEASE", "9.0")
    EDITS["the package"](monkeypatch)
    trained("named")
    assert "Reusing 2 of 2" in capsys.readouterr().out


def test_finished_work_of_a_users_code_with_no_record_is_done_again(cli, capsys, caplog):
    trained("run"), scored("study")
    tensors, record = read_checkpoint(Path("run/resume.safetensors"), "training")
    write_checkpoint(
        Path("run/resume.safetensors"), "training", tensors, {k: v for k, v in record.items() if k != "code"}
    )
    header, *lines = Path("study/journal.jsonl").read_text().splitlines(keepends=True)
    Path("study/journal.jsonl").write_text(json.dumps(json.loads(header) | {"code": None}) + "\n" + "".join(lines))
    trained("run"), scored("study")
    assert "Reusing" not in capsys.readouterr().out and caplog.text.count("kept no record of your code") == 2


def test_a_run_of_an_earlier_release_keeps_its_weights(cli, caplog):
    def run(entry):
        return unfold.evaluate([entry], tiny_scenario(), 2, floors=False, output="study", save=False).rows

    assert run({"name": "auto", "checkpoint": "shipped_v2"}) == run("auto")
    assert "checkpoint=shipped_v2" in caplog.text


def test_counts_of_an_earlier_front_end_get_a_notice(cli, caplog):
    unfold.evaluate(["auto", "somp"], tiny_scenario(), 2, floors=False, output="study", save=False)
    assert "earlier release's front end" not in caplog.text
    header, *lines = Path("study/journal.jsonl").read_text().splitlines(keepends=True)
    older = json.loads(header) | {"version": 2, "code": None}
    Path("study/journal.jsonl").write_text(json.dumps(older) + "\n" + "".join(lines))
    unfold.evaluate(["auto", "somp"], tiny_scenario(), 2, floors=False, output="study", save=False)
    assert "counts of auto from an earlier release's front end" in caplog.text
