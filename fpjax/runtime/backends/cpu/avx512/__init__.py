"""A kernel as assembly language for x86-64 processors with AVX-512, so that LLVM only has to assemble it.

LLVM would take longer to choose a kernel's instructions and registers than all else in a first call. Yet the
loops come fused, hoisted and vectorised, and these processors have an instruction for nearly every operation
on such vectors. Other processors, and the few operations that have no rule here, are left to LLVM.

`code.py` writes a function as instructions on named values, with the parts in `memory.py`, `operations.py`,
`lanes.py` and `builder.py`. Then `uses.py` drops and joins instructions, and `registers.py` gives each its
registers.
"""
