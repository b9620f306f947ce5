"""Runs the GPU kernel's own code on the CPU, one thread after another, and checks every load and store.

The module is the one that would become PTX, and goes through the same passes. Only the thread's numbers come
from elsewhere. An access must lie within its array and within XLA's buffer, and no two threads may touch the
same byte of a result or of the workspace. Results start out as NaN, and subnormal numbers are not flushed.
This cannot show a fault of LLVM's PTX writer, of the driver, or of XLA's launch.
"""

import ctypes
import functools
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import jax
import llvmlite.binding as llvm
import numpy as np

from fpjax.runtime.backends.cuda import GpuKernel, ptx
from fpjax.runtime.backends.cuda.function import WARP
from fpjax.runtime.backends.cuda.launch import BLOCK

FAULTS = {1: "leaves its array", 2: "leaves its buffer", 3: "touches a byte of another thread"}
_BYTES = {"i1": 1, "i8": 1, "i16": 2, "i32": 4, "i64": 8, "float": 4, "double": 8}
_CHECKS = """
@tid = private global i32 0
@ctaid = private global i32 0
@nctaid = private global i32 0
@owner = private global i32 0
@buffers = private global ptr null
@fault = private global i64 0
@elsewhere = private global i64 0

define private ptr @fail(i64 %line, i64 %kind) {
  %earlier = load i64, ptr @fault
  %first = icmp eq i64 %earlier, 0
  %shifted = shl i64 %line, 2
  %code = or i64 %shifted, %kind
  %kept = select i1 %first, i64 %code, i64 %earlier
  store i64 %kept, ptr @fault
  ret ptr @elsewhere
}

define private ptr @in_array(ptr %at, ptr %array, i64 %last, i64 %step, i64 %line) noinline {
  %here = ptrtoint ptr %at to i64
  %start = ptrtoint ptr %array to i64
  %offset = sub i64 %here, %start
  %inside = icmp ule i64 %offset, %last
  %mask = sub i64 %step, 1
  %rest = and i64 %offset, %mask
  %whole = icmp eq i64 %rest, 0
  %right = and i1 %inside, %whole
  br i1 %right, label %good, label %bad
good:
  ret ptr %at
bad:
  %other = call ptr @fail(i64 %line, i64 1)
  ret ptr %other
}

define private ptr @in_buffer(ptr %given, ptr %array, i64 %last, i64 %step, i64 %line,
                              i64 %size, i64 %k) noinline {
begin:
  %at = call ptr @in_array(ptr %given, ptr %array, i64 %last, i64 %step, i64 %line)
  %table = load ptr, ptr @buffers
  %entry = getelementptr {i64, i64, ptr}, ptr %table, i64 %k
  %buffer = load {i64, i64, ptr}, ptr %entry
  %start = extractvalue {i64, i64, ptr} %buffer, 0
  %length = extractvalue {i64, i64, ptr} %buffer, 1
  %owners = extractvalue {i64, i64, ptr} %buffer, 2
  %here = ptrtoint ptr %at to i64
  %offset = sub i64 %here, %start
  %stop = add i64 %offset, %size
  %begins = icmp ult i64 %offset, %length
  %ends = icmp ule i64 %stop, %length
  %rest = urem i64 %offset, %size
  %aligned = icmp eq i64 %rest, 0
  %inside = and i1 %begins, %ends
  %right = and i1 %inside, %aligned
  br i1 %right, label %known, label %bad
known:
  %me = load i32, ptr @owner
  %read.only = icmp eq ptr %owners, null
  br i1 %read.only, label %good, label %claim
claim:
  %byte = phi i64 [%offset, %known], [%next, %mine]
  %place = getelementptr i32, ptr %owners, i64 %byte
  %whose = load i32, ptr %place
  %free = icmp eq i32 %whose, 0
  %same = icmp eq i32 %whose, %me
  %allowed = or i1 %free, %same
  br i1 %allowed, label %mine, label %bad
mine:
  store i32 %me, ptr %place
  %next = add i64 %byte, 1
  %more = icmp ult i64 %next, %stop
  br i1 %more, label %claim, label %good
good:
  ret ptr %at
bad:
  %kind = phi i64 [2, %begin], [3, %claim]
  %other = call ptr @fail(i64 %line, i64 %kind)
  ret ptr %other
}
"""
_ONE_THREAD = """
define i64 @one_thread(ptr %table, i32 %tid, i32 %ctaid, i32 %nctaid, i32 %owner) {{
  store ptr %table, ptr @buffers
  store i32 %tid, ptr @tid
  store i32 %ctaid, ptr @ctaid
  store i32 %nctaid, ptr @nctaid
  store i32 %owner, ptr @owner
  store i64 0, ptr @fault
  {loads}
  call void @{name}({arguments})
  %fault = load i64, ptr @fault
  ret i64 %fault
}}
"""
_STOP_AT_A_FAULT = """%{0}.fault = load i64, ptr @fault
%{0}.sound = icmp eq i64 %{0}.fault, 0
br i1 %{0}.sound, label %{0}.checked, label %end
{0}.checked:"""

_plain_thread = ThreadPoolExecutor(1)
_plain_thread.submit(int).result()  # Started from here, it does not inherit XLA's flushing of subnormals.


class Fault(Exception):
    """An access that a GPU might not survive."""


def _arrays_of(launch):
    """For each array in one of XLA's buffers: its elements, and whether it is interleaved."""
    found = {"%draws": (1, False)}
    found |= {name: (stretch.length, True) for name, stretch in launch.function.stretches.items()}
    for prefix, tables in (("%in", launch.shared), ("%in", launch.inputs), ("%out", launch.outputs)):
        found |= {f"{prefix}{k}": (e.length, tables is not launch.shared) for k, e in tables.entries.items()}
    return found


def _checked(launch, operands):
    """The kernel's module, with a check before each access that cannot be checked right now."""
    arrays, lines, parameters = _arrays_of(launch), [], []
    sizes = {}  # The bytes of each variable and constant.
    origins = {}  # For each pointer: its parameter if any, its array, and its offset if that is known.
    for number, line in enumerate(launch.text.split("\n"), 1):
        if line.startswith("define"):
            line, parameters = line.replace("ptx_kernel ", ""), re.findall(r"noalias (%[\w.]+)", line)
            origins |= {name: (k, name, None) for k, name in enumerate(parameters)}
        elif made := re.match(r"(\S+) = (?:alloca|private constant) \[?(?:(\d+) x )?(\w+)", line):
            sizes[made[1]], origins[made[1]] = int(made[2] or 1) * _BYTES[made[3]], (None, made[1], 0)
        elif moved := re.fullmatch(r"(\S+) = getelementptr [^,]+, ptr (\S+), i64 (\S+)", line):
            parameter, array, offset = origins[moved[2]]
            offset = None if offset is None or moved[3].startswith("%") else offset + int(moved[3])
            origins[moved[1]] = parameter, moved[1] if moved[1] in arrays else array, offset
        elif re.match(r"(\S+ = load|store) ", line):
            kind, pointer = re.search(r"(?:load|store) (\w+).*, ptr ([%@][\w.]+)", line).groups()
            (parameter, array, offset), size = origins[pointer], _BYTES[kind]
            written = line.startswith("store")
            if written and (array.startswith("@") or (parameter is not None and parameter < operands)):
                raise Fault(f"`{line}` writes to an input")
            if offset is not None and (offset % size or not 0 <= offset <= sizes[array] - size):
                raise Fault(f"`{line}` {FAULTS[1]}")
            if offset is None:
                count, spread = (sizes[array] // size, False) if parameter is None else arrays[array]
                step = size * (WARP if spread else 1)
                given = f"ptr {pointer}, ptr {array}, i64 {(count - 1) * step}, i64 {step}, i64 {number}"
                more = (
                    "array(" + given if parameter is None else f"buffer({given}, i64 {size}, i64 {parameter}"
                )
                lines.append(f"%safe{number} = call ptr @in_{more})")
                line = line.replace(f", ptr {pointer}", f", ptr %safe{number}")
        elif line.endswith(".body:"):
            line += "\n" + _STOP_AT_A_FAULT.format(line[:-1])
        if not line.startswith("declare i32 @llvm.nvvm"):
            lines.append(re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"load i32, ptr @\1", line))
    places = range(len(parameters))
    loads = (
        f"%a{k} = getelementptr i8, ptr %table, i64 {24 * k}\n%p{k} = load ptr, ptr %a{k}" for k in places
    )
    arguments = ", ".join(f"ptr %p{k}" for k in places)
    entry = _ONE_THREAD.format(loads="\n".join(loads), name=launch.name, arguments=arguments)
    return "\n".join([*lines, _CHECKS, entry])


@functools.lru_cache(maxsize=8)
def _engine(text):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, features = llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_features()
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features.flatten(), opt=1, jit=True)
    ptx.simplify(module := llvm.parse_assembly(text), machine)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def _run_grid(launch, engine, blocks, types, operands):
    results = [np.full(each.size * each.dtype.itemsize, 255, np.uint8) for each in types]
    inputs, owners = list(map(np.ascontiguousarray, operands)), [np.zeros(r.size, np.int32) for r in results]
    rows = [(each.ctypes.data, each.nbytes, 0) for each in inputs]
    rows += [(each.ctypes.data, each.nbytes, o.ctypes.data) for each, o in zip(results, owners, strict=True)]
    table, kind = (
        np.array(rows, np.uint64),
        ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int32] * 4),
    )
    one_thread = kind(engine.get_function_address("one_thread"))
    for thread in np.random.default_rng(0).permutation(blocks * BLOCK).tolist():
        if fault := one_thread(table.ctypes.data, thread % BLOCK, thread // BLOCK, blocks, thread + 1):
            line = launch.text.split("\n")[fault // 4 - 1]
            raise Fault(f"In thread {thread}, `{line}` {FAULTS[fault % 4]}")
    return [each.view(like.dtype).reshape(like.shape) for each, like in zip(results, types, strict=True)]


@dataclass(frozen=True)
class SimulatedGpu(GpuKernel):
    launches: list = field(default_factory=list, compare=False)
    """For each launch that has run: how many draws it solved, and its threads."""

    def _start(self, launch, blocks, operands, types):
        assert not re.findall(r"declare .* @(?!llvm\.)| frem ", launch.text), "A GPU has no library to call."
        engine = _engine(_checked(launch, len(operands)))

        def run(*arrays):
            self.launches.append((int(np.asarray(arrays[0])[0]), blocks * BLOCK))
            arrays = list(map(np.asarray, arrays))
            return _plain_thread.submit(_run_grid, launch, engine, blocks, types, arrays).result()

        return jax.pure_callback(run, types, *operands)
