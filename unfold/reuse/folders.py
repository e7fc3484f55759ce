"""The one rule for stored work: it is reused only if the code behind it has the same source and the same state."""

import logging
from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path

from unfold.errors import InputError

log = logging.getLogger(__name__)


class Stale(InputError):
    """A folder holds the work of other settings or of other code."""

    def __init__(self, folder: Path, why: str, cause: str = "by other code") -> None:
        self.why = why
        super().__init__(f"{folder} was made {cause} ({why}): choose another output, or delete it")


class Unverified(Stale):
    """The source is the same, or is unknown, but its state is not known to be. So the work is done again."""


def set_aside(folder: Path, stored: Iterable[Path], why: str) -> None:
    """Make room to do the work again, and lose nothing."""
    earlier = next(place for number in count(1) if not (place := folder / f"earlier-{number}").exists())
    earlier.mkdir()
    for path in [path for path in stored if path.exists()]:
        path.rename(earlier / path.name)
    log.warning("doing the work in %s again, since %s; what was there is now in %s", folder, why, earlier)


def in_fresh_folder[Result](folder: Path, named: bool, run: Callable[[Path], Result]) -> Result:
    """Call `run`. Where a default folder is stale, go on to FOLDER-2, FOLDER-3 and so on."""
    for number in count(1):
        try:
            return run(folder if number == 1 else folder.with_name(f"{folder.name}-{number}"))
        except Stale as error:
            if named:
                raise
            if number == 1:
                log.warning("left %s as it is: %s", folder, error.why)
    raise AssertionError
