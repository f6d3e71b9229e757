"""Telling a command that a kernel is being compiled, so that it can say why it is slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[], object]] = []


@contextmanager
def on_compile(listener: Callable[[], object]) -> Iterator[None]:
    """Call `listener`, on any thread, before each kernel that is not in the cache is compiled."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce_compile() -> None:
    """Tell the listeners of `on_compile`."""
    for listener in _listeners:
        listener()
