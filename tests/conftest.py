import os
from unittest import mock

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Compiling is most of the suite's time, so XLA's code generator is told not to optimise. The flags are
# read once, here: the commands and notebooks that tests start run the optimised code that users get.
# FPJAX_TEST_OPTIMIZED=1 runs every test on it.
if "FPJAX_TEST_OPTIMIZED" not in os.environ:
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    with mock.patch.dict(os.environ, XLA_FLAGS=" ".join(flags).strip()):
        jax.jit(lambda x: x + 1)(0.0)
