"""What each rule of the structured detectors' routing is worth: errors and time on validation frames without it.

Usage: python scripts/studies/limits.py [BLOCKS]
"""

import logging
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from front_end import BLOCK, cases

import unfold

NEVER = 1e9
WITHOUT: dict[str, dict[str, Any]] = {
    "early_rounds": {"early_rounds": 1},
    "crowded_rounds": {"crowded_rounds": 6},
    "clear_load": {"clear_load": NEVER},
    "clear_odds": {"clear_odds": -5.3},
    "steady_masking": {"steady_masking": NEVER},
    "hard_room": {"hard_room": 0},
    "spare_share": {"spare_share": 0},
    "faint_spare": {"faint_spare": 0},
    "judged_room": {"judged_room": 0},
    "hard_skip": {"hard_skip": 0},
    "settled_masking": {"settled_masking": NEVER},
    "first_damping": {"first_damping": 0.35},
    "linear_lead": {"linear_lead": 0},
    "linear_share": {"linear_share": 0},
    "crowded_lead": {"crowded_lead": 0},
    "most_raise": {"most_raise": 0},
}


def measure(limits: dict[str, Any], links: dict[str, list[Any]]) -> dict[str, tuple[np.ndarray, float]]:
    """Each frame's errors, and the seconds."""
    detector, results = unfold.load_detector("auto", interference=False), {}
    for member in (detector.stf_structured, detector.ae_structured):
        member.limits = replace(member.limits, **limits)
    for title, blocks in links.items():
        began = time.process_time()
        errors = torch.cat([(detector(frames.blind()).active.ne(frames.active)).sum(1) for frames in blocks])
        results[title] = errors.numpy(), time.process_time() - began
    return results


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    count = int(sys.argv[1]) if sys.argv[1:] else 8
    scenarios = {title[6:]: case for title, case in cases() if title.startswith("clean/") and "400" not in title}
    scenarios["K=1000"] = type(scenarios["R"])(unfold.load_scenario("large", devices=1000, active=25), share=0.25)
    links = {
        title: [
            unfold.simulate(case.scenario, BLOCK, seed, "validation").to(torch.complex64)
            for seed in range(max(1, round(count * case.share)))
        ]
        for title, case in scenarios.items()
    }
    measure({}, {title: blocks[:1] for title, blocks in links.items()})  # loads the kernels
    usual = measure({}, links)
    for name, limits in WITHOUT.items():
        now, changes = measure(limits, links), []
        for title, (errors, _) in now.items():
            more = errors - usual[title][0]
            if abs(more.sum()) > 2 * max(np.sqrt(np.square(more).sum()), 1):  # paired, over the frames
                changes.append(f"{title} {usual[title][0].sum()}→{errors.sum()}")
        ratios = np.array(
            [[(now[key][0].sum() + 5) / (usual[key][0].sum() + 5), now[key][1] / usual[key][1]] for key in now]
        )
        errors, seconds = np.exp(np.log(ratios).mean(0))
        print(
            f"{name:<16} errors ×{errors:.3f}, time ×{seconds:.2f} (most ×{ratios[:, 1].max():.2f})",
            *changes,
            sep="; ",
            flush=True,
        )
