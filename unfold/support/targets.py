"""Build what a `_target_` names with Hydra, and name what was built."""

import inspect
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import hydra.utils
from hydra.errors import InstantiationException

from unfold.errors import InputError, first_line

HYDRA_KEYS = ("_target_", "_args_", "_recursive_", "_convert_", "_partial_")


def is_target(value: object) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def class_name(kind: Any) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def get_signature(function: Any) -> inspect.Signature:
    """`inspect.signature`, which tolerates an annotation that names something imported only for type checkers."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


def iterate_targets(value: Any) -> Iterator[str]:
    """Every `_target_` in a config, at any depth."""
    if is_target(value):
        yield str(value["_target_"])
    for item in value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ():
        yield from iterate_targets(item)


def locate(target: Any, home: str = "") -> Any:
    """A name without a module is looked for in `home`."""
    try:
        return _build_partial({"_target_": _in_full(target, home)}).func
    except InstantiationException as error:
        raise InputError(f"_target_ {target} cannot be imported: {first_line(error.__cause__ or error)}") from error


def instantiate(title: str, config: Mapping[str, Any], *first: Any, home: str = "", **offered: Any) -> Any:
    """Call `_target_` with `first`, the other keys, and whatever it takes of `offered`.

    With `_partial_` and no `first`, it gives the function that is still to be called.
    """
    make, options = _prepared(title, config, home)
    signature = get_signature(make)
    options = {
        key: value for key, value in offered.items() if key in signature.parameters.keys() - make.keywords
    } | options
    later = config.get("_partial_") and not first
    try:
        (signature.bind_partial if later else signature.bind)(*first, **options)
    except TypeError as error:
        raise InputError(f"{title}: {error}") from error
    return partial(make, **options) if later else make(*first, **options)


def resolve(title: str, value: Any, home: str = "") -> Any:
    """A live object as it is. For a mapping, an instance of its class, or its function with the other keys bound."""
    if not is_target(value):
        return value
    return instantiate(title, {"_partial_": not inspect.isclass(locate(value["_target_"], home)), **value}, home=home)


def _prepared(title: str, config: Mapping[str, Any], home: str) -> tuple[Any, dict[str, Any]]:
    """The target with all that Hydra builds for it; and the plain or live options, which OmegaConf would convert."""
    locate(config["_target_"], home)
    nested = {key: value for key, value in config.items() if key in HYDRA_KEYS or any(iterate_targets(value))}
    try:
        make = _build_partial({"_convert_": "all", **_with_full_names(nested, home)})
    except InstantiationException as error:
        raise InputError(f"{title}: {first_line(error.__cause__ or error)}") from error
    return partial(make.func, *make.args, **make.keywords), {
        key: value for key, value in config.items() if key not in nested
    }


def _in_full(target: Any, home: str) -> str:
    return f"{home}.{target}" if home and "." not in str(target) else str(target)


def _build_partial(config: Mapping[str, Any]) -> Any:
    """Hydra may run the targets that `config` names. `check_stored_options` vets those that come from a checkpoint.

    Hydra also checks the class of any callable that a nested target returns, so their packages are listed too.
    """
    targets = list(iterate_targets(config))
    packages = [f"{name.partition('.')[0]}.*" for name in (*targets, "torch", "unfold")]
    return hydra.utils.instantiate({**config, "_partial_": True}, _execution_whitelist_=targets + packages)


def _with_full_names(value: Any, home: str) -> Any:
    if isinstance(value, Mapping):
        return {
            key: _in_full(item, home) if key == "_target_" else _with_full_names(item, home)
            for key, item in value.items()
        }
    return [_with_full_names(item, home) for item in value] if isinstance(value, list | tuple) else value
