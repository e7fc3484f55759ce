"""Where the shipped configs and checkpoints are: inside an installed package, or beside it in a clone."""

from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from unfold.errors import check_choice

RELEASE = "0.5.0"
_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
CONF = _ROOT / "conf"
CHECKPOINTS = _ROOT / "checkpoints"
RELEASES = {
    f"shipped_v{number}": CHECKPOINTS / f"v{number}" for number in (4, 3, 2, 1)
}  # the weights that they shipped
SHIPPED = {"shipped": CHECKPOINTS, **RELEASES}


def shipped_checkpoint(name: str, release: str = "shipped") -> Path | None:
    """A release's folder holds only the weights that the next one replaced."""
    folders = list(SHIPPED.values())[list(SHIPPED).index(release) :: -1]
    paths = (folder / f"{name}.safetensors" for folder in folders)
    return next((path for path in paths if path.is_file()), None)


def options_of(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def read_option(group: str, name: str) -> dict[str, Any]:
    """One option of a config group as plain values, merged over the options that it starts from.

    Hydra's own composition needs its global state, which a library call must not disturb.
    """
    check_choice(group, name, options_of(group))
    values = deepcopy(_parsed((CONF / group / f"{name}.yaml").read_text(encoding="utf-8")))
    merged: dict[str, Any] = {}
    for parent in values.pop("defaults", []):
        if isinstance(parent, str) and parent != "_self_":
            merged |= read_option(group, parent)
    return merged | values


@cache
def _parsed(text: str) -> Any:
    """Kept by the file's text, so an edit shows at once."""
    return OmegaConf.to_container(OmegaConf.create(text))
