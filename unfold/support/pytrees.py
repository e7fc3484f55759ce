"""Teach PyTorch's tracers a record of tensors."""

from dataclasses import fields
from typing import Any

from torch.utils import _pytree as pytree


def register_record(kind: type, settings: tuple[str, ...] = ()) -> None:
    """Let `torch.export` and `torch.func` take a record apart into its tensors, and put it together unchecked."""

    def flatten(record: Any) -> tuple[list[Any], Any]:
        held = {name: value for name, value in vars(record).items() if name not in settings and value is not None}
        keyed = [(pytree.GetAttrKey(name), value) for name, value in held.items()]
        return keyed, [list(held), [getattr(record, name) for name in settings]]

    def unflatten(values: Any, context: Any) -> Any:
        record: Any = object.__new__(kind)
        vars(record).update(dict.fromkeys(field.name for field in fields(kind)))
        vars(record).update(zip((*context[0], *settings), (*values, *context[1]), strict=True))
        return record

    pytree.register_pytree_node(
        kind,
        lambda record: ([value for _, value in flatten(record)[0]], flatten(record)[1]),
        unflatten,
        serialized_type_name=f"unfold.{kind.__name__}",
        flatten_with_keys_fn=flatten,
    )
