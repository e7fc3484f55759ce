"""The code in the docs runs, and their links and lists are whole."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ROOT

import unfold

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
MONTE_CARLO = "frames=4 frames_per_codebook=2 validation_frames=2 workers=1"
# Added to each command, so that it does all its steps but little work.
BRIEFLY = {
    "evaluate": f"{MONTE_CARLO} floors=false",
    "reproduce": f"{MONTE_CARLO} figure=6",
    "train": "trainer.max_steps=1 validation.batches=1 data.batch=2",
    "bench": "threads=1 frames=1 repeats=1 plain=false cases=[{devices:20,detectors:[somp]}]",
}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_line(cli, line):
    program, *words = shlex.split(line, comments=True)
    if program == "cp":
        shutil.copy(ROOT / words[0], words[1])
    elif program == "unfold":
        if "hydra/launcher=slurm" not in words:  # needs a cluster; test_cli composes its config
            assert cli(words[0], *words[1:], *BRIEFLY.get(words[0], "").split()).out or "-m" in words
    else:  # the set-up scripts and the benchmarks, which take too long for a test
        assert (ROOT / program).is_file() or program == "source" or (ROOT / words[0]).is_file(), line


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_the_code_runs(cli, page):
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
        elif language == "sh":
            for line in code.splitlines():
                run_line(cli, line)
        else:
            assert language == "bibtex"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_files_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    for name in re.findall(r"\b(?:scripts|tests|conf|unfold)/[\w/]+\.(?:py|sh|yaml)", text):
        assert (ROOT / name).is_file(), name


def test_the_api_page_lists_the_public_names():
    listed = re.findall(r"^\| `(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(unfold.__all__)
    assert all(callable(getattr(unfold, name)) for name in listed)
