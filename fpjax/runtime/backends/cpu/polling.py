"""How a kernel learns that it must stop. See `runtime/interrupts.py`.

Its loops count the elements that they work on, and call `@must_stop` after so many. An exception from a
signal handler cannot pass through XLA, so it is set aside, and Python raises it as soon as it runs again.
"""

import ctypes

from fpjax.runtime import interrupts

ELEMENTS = 2**25
"""Between two polls: about a hundredth of a second, or up to a second of sines and powers."""
LEAST_COUNTED = 256
"""A loop with fewer elements in a pass is counted by the loop around it."""
_SHARED = "fpjax_interrupts"
_THREAD = f"i{8 * ctypes.sizeof(ctypes.c_ulong)}"
_EXCEPTION = [f"ptr getelementptr (i8, ptr @{_SHARED}, i64 {offset})" for offset in (16, 24, 32)]

FUNCTIONS = f"""
@{_SHARED} = external global [5 x i64]
declare {_THREAD} @PyThread_get_thread_ident()
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare i32 @PyErr_CheckSignals()
declare void @PyErr_Fetch(ptr, ptr, ptr)
declare void @PyErr_Restore(ptr, ptr, ptr)
declare i32 @Py_AddPendingCall(ptr, ptr)

define private i32 @raise_later(ptr %unused) nounwind {{
%type = load ptr, {_EXCEPTION[0]}
%value = load ptr, {_EXCEPTION[1]}
%traceback = load ptr, {_EXCEPTION[2]}
call void @PyErr_Restore(ptr %type, ptr %value, ptr %traceback)
ret i32 -1
}}

define private i1 @is_flagged() nounwind {{
%flag = load volatile i64, ptr @{_SHARED}
%raised = icmp ne i64 %flag, 0
ret i1 %raised
}}

define internal i1 @must_stop() cold nounwind {{
%main = load {_THREAD}, ptr getelementptr (i8, ptr @{_SHARED}, i64 8)
%this = call {_THREAD} @PyThread_get_thread_ident()
%handles = icmp eq {_THREAD} %main, %this
br i1 %handles, label %signals, label %flag
signals:
%state = call i32 @PyGILState_Ensure()
%outcome = call i32 @PyErr_CheckSignals()
%failed = icmp ne i32 %outcome, 0
br i1 %failed, label %raised, label %quiet
raised:
call void @PyErr_Fetch({", ".join(_EXCEPTION)})
call i32 @Py_AddPendingCall(ptr @raise_later, ptr null)
call void @PyGILState_Release(i32 %state)
ret i1 true
quiet:
call void @PyGILState_Release(i32 %state)
br label %flag
flag:
%flagged = call i1 @is_flagged()
ret i1 %flagged
}}
"""
START = f"%budget = alloca i64\nstore i64 {ELEMENTS}, ptr %budget"
"""For the kernel's first block."""


def count(name: str, elements: int) -> str:
    """For the start of a pass of the loop with this name. The kernel returns true if it is stopped."""
    return f"""%{name}.had = load i64, ptr %budget
%{name}.left = sub i64 %{name}.had, {elements}
store i64 %{name}.left, ptr %budget
%{name}.spent = icmp slt i64 %{name}.left, 0
br i1 %{name}.spent, label %{name}.poll, label %{name}.pass
{name}.poll:
store i64 {ELEMENTS}, ptr %budget
%{name}.stop = call i1 @must_stop()
br i1 %{name}.stop, label %stopped, label %{name}.pass
{name}.pass:"""


def address(symbol: str) -> int | None:
    """Of something that these functions need from Python."""
    if symbol == _SHARED:
        return ctypes.addressof(interrupts.shared)
    found = getattr(ctypes.pythonapi, symbol, None) if symbol.startswith("Py") else None
    return ctypes.cast(found, ctypes.c_void_p).value if found else None
