"""Keys of a structured detector's `limits` whose rules are gone, since they saved no errors."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, fields

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RetiredLimits:
    """They are still read and stored, so that checkpoints and the names of runs stay as they were."""

    cluster_lead: float = 0.03


def notice_retired(limits: object) -> None:
    for field in fields(RetiredLimits):
        if isinstance(limits, Mapping) and field.name in limits:
            log.warning("limits.%s has no effect any more", field.name)
