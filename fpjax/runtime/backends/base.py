"""What the rest of the runtime asks of a back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from fpjax.runtime.ir.graph import Operation, Step


class Obstacle(NamedTuple):
    """Why work cannot be one kernel. It names no operation if the back end has no kernels at all."""

    reason: str
    operation: Operation | None = None


class Lanes(NamedTuple):
    """How XLA runs the jobs of a loop side by side."""

    width: int
    passes: int
    """Between refills."""
    batch_last: bool = False


class Backend(ABC):
    name: str
    serial: bool
    """Whether it is a processor's cores, each of which does best to take one job with branches at a time."""
    has_kernel = False
    """Whether `kernel` makes one function of the work, which the processor's cores run."""
    in_kernel = False
    """Whether the work that is being traced is already part of a kernel."""
    has_vectors = True
    """Whether such a kernel can run small jobs side by side in vector registers."""
    threaded = False
    """Whether its kernels give each job a thread. They are made by `in_threads`, and not by `kernel`."""

    @abstractmethod
    def obstacles(self, operations: Iterable[Operation]) -> list[Obstacle]:
        """All that keeps these operations, and those that they hold, from being one kernel."""

    def fits(self, operations: Iterable[Operation]) -> bool:
        return not self.obstacles(operations)

    def kernel(self, work: Callable[["Backend"], Any]) -> Any:
        """`work(the back end inside)` as one kernel, which can be neither differentiated nor mapped.

        Its operations must fit.
        """
        return work(self)

    def in_threads(self, one: Callable[..., Sequence[Any]], rows: Sequence[Any], count: Any) -> list[Any]:
        """`one(*row)` for the first `count` rows of these arrays, in one launch. The other results are zeros.

        Without any array it is `one()`. Its operations must fit.
        """
        raise NotImplementedError

    def keeping(self) -> "Backend":
        """The same for a program that cannot be kept on disk as a whole, so that its kernels are."""
        return self

    def compiler_options(self, has_loops: bool) -> dict[str, Any] | None:
        """For XLA. Only an outermost `jit` can have them."""
        return None

    @abstractmethod
    def draws_in_piece(self, count: int, numbers: int) -> int:
        """The capacity of the compiled program, for so many draws with so many inputs and results each."""

    @abstractmethod
    def draws_in_chunk(self, steps: Sequence[Step], has_loops: bool) -> int:
        """How many draws go through these steps under one `vmap`."""

    @abstractmethod
    def lanes(self, one_pass: Sequence[Operation], light: bool, numbers: int) -> Lanes:
        """For a loop with this pass, whose jobs hold so many numbers each."""
