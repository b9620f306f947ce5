"""What the translation of a graph leaves to each back end."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from fpjax.runtime.backends.base import Backend
from fpjax.runtime.ir.graph import Operation


@dataclass(frozen=True, eq=False)
class Dialect:
    platform: str
    """As `lax.platform_dependent` names it."""
    inside: Backend
    """What lays out our own operations within the kernel."""
    factorise: Callable[..., list[Any]]
    """(one of `translation.FACTORISATIONS`, *its operands) → its results."""
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """Real functions of views, by name, for which the back end has no instruction and no library."""
    refuses: Callable[[Operation], str | None] = lambda operation: None
    """Why the back end leaves to XLA an operation that could be translated."""
    written_out: int = 0
    """A loop of our own is written out, so that its indices are known, if its passes carry no more elements
    than this in all."""
    has_subnormals: bool = False
    """Whether numbers below the least normal one keep their value. On a CPU, XLA has them count as zero."""


current: ContextVar[Dialect] = ContextVar("dialect")
"""That of the graph which is being translated."""


@contextmanager
def chosen(dialect: Dialect) -> Iterator[None]:
    token = current.set(dialect)
    try:
        yield
    finally:
        current.reset(token)
