"""What the studies share. They use the public API alone, so they also show how to use it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from scipy.stats import binomtest
from torch import Tensor

import unfold

ROOT = Path(__file__).parents[2]
FAMILIES = {"stf": "small", "ae": "large"}


def compare(title: str, detectors: Any, scenario: unfold.Scenario | str, frames: int, **options: Any) -> unfold.Results:
    """Score exactly so many frames on every core, in results/TITLE, and print the table."""
    defaults: dict[str, Any] = {"errors": None, "floors": False, "workers": None, "output": f"results/{title}"}
    results = unfold.evaluate(detectors, scenario, frames, **defaults | options)
    print(f"{title}\n{results}\n", flush=True)
    return results


def blocks(scenario: unfold.Scenario, frames: int, split: str = "test") -> Iterator[unfold.Frames]:
    """Frames in blocks of 32, each on its own codebook."""
    return (unfold.simulate(scenario, 32, seed, split) for seed in range(frames // 32))


def suite() -> Iterator[tuple[str, unfold.Scenario]]:
    """Its links of ideal signals."""
    links: Mapping[str, dict[str, Any]] = yaml.safe_load((ROOT / "conf/figures/suite.yaml").read_bytes())["links"]
    for title, link in links.items():
        link.pop("told", None)
        if "front" not in link:
            yield title, unfold.load_scenario(link.pop("scenario"), **link)


def share(happened: Tensor) -> str:
    """Of the trials that are true, with a binomial 95% interval, which takes them to be independent."""
    test = binomtest(int(happened.sum()), len(happened))
    return "{:.2g} [{:.2g}, {:.2g}] of {}".format(test.statistic, *test.proportion_ci(), test.n)
