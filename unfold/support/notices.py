"""Notices that a loop would otherwise repeat."""

import logging
from weakref import WeakKeyDictionary

log = logging.getLogger(__name__)

_given: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()


def notice_once(owner: object, message: str) -> None:
    """Once for each owner and message."""
    if message not in _given.setdefault(owner, set()):
        _given[owner].add(message)
        log.warning("%s", message)
