"""What a sweep runs: a generator and a model."""

import difflib
import inspect
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

REQUIRED = inspect.Parameter.empty


class SweepError(ValueError):
    """A sweep that cannot run as asked. The message names the cause and the remedy."""


class SweepWarning(RuntimeWarning):
    """Some draws did not converge or were not finite, or a saved chunk was damaged."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """A generator and a model. Each function receives the settings that its signature names.

    Attributes:
        generate: `generate(key, **settings)` makes one draw, a pytree of arrays, in JAX.
        evaluate: `evaluate(draws, **settings)` takes a batch of draws, stacked on a leading axis, and
            returns {name: array[batch, ...]}. "value" is the main result and must be there;
            "converged" and the solver's "status" are optional. Outputs with further axes are saved
            but not summarised.
        name: identifies the experiment in scenario files and saved runs.
        label: what "value" is, with its unit, for tables and plots.
        defaults: settings beside, or instead of, the defaults in the two signatures.
        powers: the settings that may be written with a unit, such as "-10dBm". They arrive in mW.
        ratios, angles: those that may be written as "-3dB" or "30deg". They arrive linear, or in radians.
        baselines: the outputs to plot beside "value". By default, every other summarised output.
        captions: {output: what tables and legends call it}, in the order of the table's rows; and
            {setting: what a figure's axis calls it}.
        jit: whether to compile `evaluate`. Use False if it loops on the host or calls NumPy.
        memory: `memory(**settings)` is the bytes that evaluating one draw needs.
            By default, 32 times the size of a draw.
    """

    generate: Callable[..., Any]
    evaluate: Callable[..., Mapping[str, Any]]
    _: KW_ONLY
    name: str = "custom"
    label: str = "value"
    defaults: Mapping[str, Any] = field(default_factory=dict)
    powers: Sequence[str] = ()
    ratios: Sequence[str] = ()
    angles: Sequence[str] = ()
    baselines: Sequence[str] | None = None
    captions: Mapping[str, str] = field(default_factory=dict)
    jit: bool = True
    memory: Callable[..., float] | None = None
    # Survives pickling, so that a cluster's workers recognise code they have already compiled.
    _token: uuid.UUID = field(default_factory=uuid.uuid4, init=False, repr=False)

    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Experiment) and self._token == other._token

    def settings(self) -> dict[str, Any]:
        """Every setting by name, with its default, or `inspect.Parameter.empty` if it has none."""
        found: dict[str, Any] = {}
        for function in (self.generate, self.evaluate):
            for name, default in _keywords(function, skip=1).items():
                if found.get(name, REQUIRED) is REQUIRED:
                    found[name] = default
        return found | dict(self.defaults)

    def takes_any_setting(self) -> bool:
        """Whether a function has `**settings` and no `defaults` list the names that it may hold."""
        return not self.defaults and (_is_open(self.generate) or _is_open(self.evaluate))


def arguments(function: Callable[..., Any], settings: Mapping[str, Any], skip: int = 1) -> dict[str, Any]:
    """The settings that `function` accepts after its first `skip` parameters."""
    if _is_open(function):
        return dict(settings)
    return {name: settings[name] for name in _keywords(function, skip) if name in settings}


def _keywords(function: Callable[..., Any], skip: int) -> dict[str, Any]:
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return {p.name: p.default for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def _is_open(function: Callable[..., Any]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())


def unknown(kind: str, name: str, choices: Iterable[str]) -> str:
    """The message for a name that is not one of `choices`."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    return (
        f"Unknown {kind} {name!r}.{hint} The choices are: {', '.join(sorted(by_lower.values())) or 'none'}."
    )
