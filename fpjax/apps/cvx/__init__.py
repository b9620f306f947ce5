"""The paper's algorithms as a loop of convex problems in CVXPY: a baseline to run on your own data.

Each function takes the keywords of the application of the same name. The convex problem is compiled once
per size (DPP), its data are scaled by the current iterate so that units do not matter, and Clarabel solves
it. Leading axes are a batch, solved one draw at a time. Compiled problems are shared within a process, so
run in parallel with processes, not threads.

Needs the `cvxpy` extra: `pip install "fpjax[cvxpy]"`.
"""

from fpjax.apps.cvx._aoi import aoi
from fpjax.apps.cvx._loop import Result
from fpjax.apps.cvx._power import secrecy, sum_rate
from fpjax.apps.cvx._radar import radar

__all__ = ["Result", "aoi", "radar", "secrecy", "sum_rate"]
