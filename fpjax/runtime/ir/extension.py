"""Operations of our own among JAX's, and calls to machine code."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import xla_bridge
from jax._src.core import get_axis_env
from jax._src.lax import linalg
from jax.extend import core
from jax.interpreters import ad, batching, mlir

FOREIGN = "foreign_call"
NAMEABLE: set[Any] = set()
"""Our own operations that their name and parameters describe in full."""


class Target(NamedTuple):
    """What a program is being compiled for."""

    platform: str
    spans_devices: bool = False
    """Whether XLA will divide the program's arrays among several devices."""
    portable: bool = False
    """Whether it must hold no machine code of ours: it is exported, or runs one operation at a time."""


def target_of(device: Any = None) -> Target:
    """For work on this device, or else where JAX would put it now."""
    device = device or jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    platform = getattr(device, "platform", device)
    if platform == "gpu":  # JAX gives this name to those of every maker.
        started = (name for name in xla_bridge.expand_platform_alias("gpu") if name in xla_bridge.backends())
        platform = next(started, "cuda")
    return Target(platform)


def _target(context: Any, platform: str) -> Target:
    module = context.module_context
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):  # Within `shard_map`.
        spans = any(size > 1 for name, size in axes.mesh.shape.items() if name not in axes.manual_axes)
    else:
        spans = getattr(axes, "num_devices", 1) > 1
    return Target(platform, spans, module.lowering_parameters.for_export)


def in_spread_vmap() -> bool:
    """Whether a `vmap` is being traced whose axis is spread over an explicit axis of a mesh."""
    return bool(getattr(get_axis_env(), "explicit_mesh_axis_names", None))


def on_a_mesh(arrays: Sequence[Any]) -> bool:
    """Whether the caller has set a mesh of devices, or one of these arrays lies on one."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)
    return not all(mesh.empty for mesh in meshes)


def off_the_mesh() -> AbstractContextManager[Any]:
    """A context in which a trace is not tied to the explicit mesh that the caller may have set."""
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())) if explicit else nullcontext()


def traced_alone(function: Callable[..., Any], like: list[Any]) -> tuple[Any, Any]:
    """The jaxpr of a function for one device, whatever mesh the arrays lie on; and its result's shapes."""
    types = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, like)]
    with off_the_mesh():
        return jax.make_jaxpr(function, return_shape=True)(*types)


def lower_by(primitive: Any, work: Callable[..., list[Any]]) -> None:
    """XLA is to compile `work(target, *operands, **parameters)` for it."""

    def lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
        return mlir.lower_fun(partial(work, _target(context, platform)))(context, *operands, **params)

    mlir.register_lowering(primitive, partial(lower, "accelerator"))
    for platform in ("cpu", "cuda"):
        mlir.register_lowering(primitive, partial(lower, platform), platform=platform)


def define(
    name: str, types: Callable[..., Any], work: Callable[..., list[Any]], with_axis: Callable[..., Any]
) -> Callable[..., list[Any]]:
    """A new operation, whose work is written out only once the target is known. It has no derivative.

    Each function takes the operation's parameters as keywords.

    Args:
        types: (*types of the operands) → the types of the results, and the effects.
        work: (target, *operands) → the results.
        with_axis: (operands, batched) → the results of a `vmap`. The new axis leads those operands that are
            marked in `batched`, and all results.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(
        lambda *operands, **params: work(target_of()._replace(portable=True), *operands, **params)
    )
    primitive.def_effectful_abstract_eval(types)

    def batch(operands: Any, axes: Any, **params: Any) -> tuple[list[Any], list[int]]:
        pairs = zip(operands, axes, strict=True)
        moved = [each if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs]
        results = with_axis(moved, [axis is not None for axis in axes], **params)
        return results, [0] * len(results)

    lower_by(primitive, work)
    batching.primitive_batchers[primitive] = batch
    return primitive.bind


def elementwise(name: str, function: Callable[..., Any], tangent: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one array that graphs show as the operation `name`. XLA compiles `function` for it.

    `tangent(change, operand)` is the change of the result.
    """
    primitive = core.Primitive(name)
    primitive.def_impl(jax.jit(function))
    primitive.def_abstract_eval(lambda operand: operand)
    ad.defjvp(primitive, tangent)
    NAMEABLE.add(primitive)
    batching.primitive_batchers[primitive] = lambda operands, axes: (primitive.bind(*operands), axes[0])
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive.bind


def call_foreign(
    name: str, operands: list[Any], types: list[Any], settings: dict[str, Any] | None = None
) -> list[Any]:
    """The results, of these types, of a handler that is registered with XLA's foreign function interface."""
    return _foreign.bind(
        *operands, handler=name, types=tuple(map(as_type, types)), settings=tuple((settings or {}).items())
    )


def call_unopened(closed: Any, *arguments: Any) -> list[Any]:
    """The results of a closed jaxpr, without going through its steps. It cannot be transformed."""
    return _unopened.bind(*arguments, jaxpr=closed)


def start_lapack() -> None:
    """JAX links XLA to LAPACK when it compiles a factorisation, but not when it loads a compiled one."""
    linalg.initialize_lapack()


def type_of(value: Any) -> Any:
    """The type of an array, or a type as it is."""
    return value if isinstance(value, jax.core.ShapedArray) else jax.typeof(value)


def as_type(like: Any, *leading: int) -> Any:
    """The type of an array like this, with more axes in front."""
    return jax.core.ShapedArray((*leading, *like.shape), like.dtype)


def _lower_foreign(context: Any, *operands: Any, handler: str, types: Any, settings: Any) -> Any:
    # JAX leaves it to a later pass to mark the call as typed, which an empty slice elsewhere can stop.
    typed = {
        "api_version": mlir.ir_attribute(np.int32(4)),
        "backend_config": mlir.ir_attribute(dict(settings)),
    }
    return jax.ffi.ffi_lowering(handler, api_version=1, extra_attributes=typed)(context, *operands)


_unopened = core.Primitive("unopened_call")
_unopened.multiple_results = True
_unopened.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
lower_by(_unopened, lambda _, *operands, jaxpr: core.jaxpr_as_fun(jaxpr)(*operands))
_foreign = core.Primitive(FOREIGN)
_foreign.multiple_results = True
_foreign.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_foreign, _lower_foreign)
