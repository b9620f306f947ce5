"""The choices and defaults of options. The command reads this for its help, without importing JAX."""

METHODS = ("accelerated", "direct", "dual", "dinkelbach", "extrapolated")
INNER_SOLVERS = ("projected_gradient", "jaxopt")
MAX_BOXES = 2_000_000
"""The default budget of the search that `gap=` asks for."""
