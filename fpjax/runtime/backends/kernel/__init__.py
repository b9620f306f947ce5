"""From a graph to one function in LLVM's assembly language. The CPU's and the GPU's kernels share all of it.

`translation` puts a graph into the language of `arrays` and `flow`, `schedule` fuses its loops, `emission`
places the arrays in memory, and `nests` writes the loops. A back end says how it differs by a `Dialect`, and
by its own kind of `emission.Function`.
"""
