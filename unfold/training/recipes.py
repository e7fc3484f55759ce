"""The method, loss and learning rate that suit a detector: the values of the `auto` keys of `conf/train.yaml`."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from unfold.catalogue import PARTS
from unfold.support.resources import options_of, read_option

AUTO = "auto"
SECTIONS = ("optimizer", "loss", "validation")


def choose_recipe(config: Mapping[str, Any], detector: object) -> dict[str, Any]:
    """One of `conf/recipe/`. `detector` is the module to train, or anything else if `config` names it."""
    name, stages = config["detector"]["name"], config["stages"] if isinstance(config["stages"], list | tuple) else []
    scopes = [config, *(stage for stage in stages if isinstance(stage, Mapping))]
    if isinstance(detector, nn.Module):
        has_user_parts = any(not type(part).__module__.startswith("unfold.") for part in detector.modules())
    else:
        has_user_parts = any(key in config["detector"] for key in PARTS)
    if config["evolution"] not in (AUTO, None):
        return read_option("recipe", "evolution")
    if has_user_parts or any(_is_user_loss(scope.get("loss", {})) for scope in scopes):
        return read_option("recipe", "default")
    needs_gradient = config["learn_codebook"] or any(scope.get("layerwise") for scope in scopes)
    if name == "stf_unfolded" and config["evolution"] == AUTO and not needs_gradient:
        return read_option("recipe", "evolution")
    return read_option("recipe", name if name in options_of("recipe") else "default")


def apply_recipe(config: Mapping[str, Any], recipe: Mapping[str, Any]) -> dict[str, Any]:
    """`config` with the recipe's value for each key that is `auto`."""

    def fill_auto_keys(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: recipe[key] if key in recipe and value == AUTO else value for key, value in values.items()}

    return fill_auto_keys(config) | {section: fill_auto_keys(config[section]) for section in SECTIONS}


def _is_user_loss(loss: Any) -> bool:
    return not isinstance(loss, Mapping) or "own" in loss or "_target_" in loss
