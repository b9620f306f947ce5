"""LLVM compiles or assembles a kernel, and XLA calls it through its foreign function interface."""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import jax
import llvmlite.binding as llvm

from fpjax.runtime import disk_cache, installation, interrupts
from fpjax.runtime.backends.cpu import direct, factorisations, polling, symbols
from fpjax.runtime.backends.cpu.avx512.forms import Unsupported
from fpjax.runtime.backends.cpu.avx512.function import FEATURES, Avx512Function
from fpjax.runtime.backends.cpu.function import CpuFunction, LlvmFunction
from fpjax.runtime.backends.kernel.arrays import Block

_INTERFACE = 0, 3
"""The version of xla/ffi/api/c_api.h that the offsets below come from. Later versions only append fields."""
_EXTENSION, _API, _ARGUMENTS, _RESULTS = 8, 16, 72, 112  # In a call frame.
_CREATE_ERROR = 48  # In the API.
_DATA = 24  # In a buffer.
_TYPE, _METADATA = 8, 24  # In an extension.
_VERSION = 24  # In the metadata.

SKIPPED = "lsr", "cgp", "machine-cse"
"""Passes of LLVM's that reshape addresses and merge equal work. `llvm.LlvmCode` has done both."""
MANY_LINES = 12_500
"""In a longer kernel, a constant that is hoisted out of the solver's loop would not keep its register."""

_lock = threading.RLock()
direct_entries: dict[str, Any] = {}
"""For each kernel that XLA can call, the function of `direct.entry`, or None."""


def _field(name: str, kind: str, base: str, offset: int) -> str:
    return f"%{name}.at = getelementptr i8, ptr %{base}, i64 {offset}\n%{name} = load {kind}, ptr %{name}.at"


def _handler(arguments: int, results: int) -> Iterator[str]:
    """What XLA calls: once to ask for the version, and then with the buffers. Null means success."""
    yield f"define ptr @handler(ptr %frame) nounwind {{\n%table = alloca ptr, i32 {arguments + results}"
    yield _field("extension", "ptr", "frame", _EXTENSION)
    yield "%plain = icmp eq ptr %extension, null\nbr i1 %plain, label %run, label %extended\nextended:"
    yield _field("type", "i32", "extension", _TYPE)
    yield "%asks = icmp eq i32 %type, 1\nbr i1 %asks, label %answer, label %run\nanswer:"
    yield _field("metadata", "ptr", "extension", _METADATA)
    yield f"%version = getelementptr i8, ptr %metadata, i64 {_VERSION}"
    yield "store <2 x i32> <i32 {}, i32 {}>, ptr %version, align 4\nret ptr null\nrun:".format(*_INTERFACE)
    yield _field("arguments", "ptr", "frame", _ARGUMENTS)
    yield _field("results", "ptr", "frame", _RESULTS)
    yield f"%later = getelementptr ptr, ptr %results, i64 {-arguments}\nbr label %gather\ngather:"
    yield f"%k = phi i64 [0, %run], [%next, %gather]\n%given = icmp ult i64 %k, {arguments}"
    yield "%list = select i1 %given, ptr %arguments, ptr %later"
    yield "%from = getelementptr ptr, ptr %list, i64 %k"
    yield "%buffer = load ptr, ptr %from\n" + _field("data", "ptr", "buffer", _DATA)
    yield "%to = getelementptr ptr, ptr %table, i64 %k\nstore ptr %data, ptr %to\n%next = add i64 %k, 1"
    yield f"%more = icmp ne i64 %next, {arguments + results}"
    yield "br i1 %more, label %gather, label %ready\nready:"
    yield "%flagged = call i1 @is_flagged()\nbr i1 %flagged, label %fail, label %begin\nbegin:"
    yield "%stopped = call i1 @kernel(ptr %table)"
    yield "br i1 %stopped, label %fail, label %done\ndone:\nret ptr null\nfail:"
    yield _field("api", "ptr", "frame", _API)
    yield _field("create", "ptr", "api", _CREATE_ERROR)
    yield "%error = call ptr %create(ptr @cancelled)\nret ptr %error\n}"
    yield f'@message = private constant [{len(interrupts.STOPPED) + 1} x i8] c"{interrupts.STOPPED}\\00"'
    # The request's size, no extension, the message, and XLA's code for cancelled work.
    yield "@cancelled = private global {i64, ptr, ptr, i32} {i64 28, ptr null, ptr @message, i32 1}"


@cache
def writes_assembly() -> bool:
    """Whether `avx512/` serves this processor and this system."""
    if os.environ.get(installation.NO_ASSEMBLY) or sys.platform != "linux":
        return False
    features = llvm.get_host_cpu_features()
    return llvm.get_process_triple().startswith("x86_64") and all(map(features.get, FEATURES))


def _module(root: Block, inputs: int, outputs: int) -> tuple[str, int]:
    """Its text, and the bytes of the kernel's workspace."""
    arguments = [*(f"in{k}" for k in range(inputs)), *(f"out{k}" for k in range(outputs)), "work"]
    entries = polling.FUNCTIONS, *_handler(inputs, outputs + 1), direct.entry(llvm.get_process_triple())
    function: CpuFunction
    if writes_assembly():
        with suppress(Unsupported):
            function = Avx512Function(root, arguments)
            return "\n".join([function.text(), *entries]), function.workspace
    function = LlvmFunction(root, arguments, 32 if llvm.get_host_cpu_features().get("avx512f") else 8)
    return "\n".join([function.text(), *entries]), function.workspace


@cache
def _machine(effort: int) -> Any:
    """The description of this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = llvm.get_host_cpu_features().flatten()
    return target.create_target_machine(llvm.get_host_cpu_name(), features, opt=effort, jit=True)


@cache
def _engine() -> Any:
    """It keeps all our code in memory."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))


@contextmanager
def _skipping(names: Sequence[str]) -> Iterator[None]:
    """The switches hold for all of llvmlite, which Numba uses too, so they are put back."""
    for name in names:
        llvm.set_option("fpjax", f"-disable-{name}=true")
    try:
        yield
    finally:
        for name in names:
            llvm.set_option("fpjax", f"-disable-{name}=false")


def _object_code(text: str) -> bytes:
    """The loops are already fused, hoisted and vectorised, so few of LLVM's passes would add anything."""
    is_assembly = text.startswith("module asm")
    machine = _machine(0 if is_assembly else 1)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if is_assembly:
            return machine.emit_object(module)
        passes = llvm.create_new_module_pass_manager()
        passes.add_verifier()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        with _skipping(SKIPPED + ("machine-licm",) * (text.count("\n") > MANY_LINES)):
            return machine.emit_object(module)


def _link(symbol: str) -> bool:
    """Whether the process has this function. Those of LAPACK come from SciPy, as XLA's do."""
    routine = symbol.removeprefix(factorisations.PREFIX)
    if address := polling.address(symbol) if routine == symbol else symbols.in_lapack(routine):
        llvm.add_symbol(symbol, address)
    return bool(llvm.address_of_symbol(symbol))


def _install(name: str, code: bytes) -> None:
    engine = _engine()
    if missing := sorted(each for each in symbols.undefined(code) if not _link(each)):
        raise LookupError(f"this system's libraries have no {', '.join(missing)}")
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    handler = ctypes.c_void_p(engine.get_function_address(name))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    address = engine.get_function_address(name + direct.SUFFIX)
    direct_entries[name] = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p)(address) if address else None


def restore(name: str) -> bool:
    """Whether XLA can now call the kernel of this name, which this process or an earlier one compiled."""
    with _lock:
        if name not in direct_entries and (code := disk_cache.read(name)):
            _install(name, code)
        return name in direct_entries


def register(root: Block, inputs: int, outputs: int) -> tuple[str, int]:
    """The name by which XLA can call this kernel, and the bytes of its workspace, which is its last result.

    The name is a digest of the code, so a program that was kept on disk can only meet its own kernel.
    """
    text, workspace = _module(root, inputs, outputs)
    name = f"fpjax_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if not restore(name):
            code = interrupts.apart(partial(_object_code, text.replace("@handler", f"@{name}")))
            _install(name, code)
            disk_cache.write(name, code)
    return name, workspace
