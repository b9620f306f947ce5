"""What `method=` and `inner=` may be. The command reads this for its help, without importing JAX."""

METHODS = ("accelerated", "direct", "dual", "dinkelbach", "extrapolated")
INNER_SOLVERS = ("projected_gradient", "jaxopt")
