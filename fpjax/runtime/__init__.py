"""How work is compiled, batched and shared among the cores. Nothing here knows of optimisation."""
