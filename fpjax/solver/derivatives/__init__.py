"""Derivatives of a solution: from its optimality conditions, or through a fixed number of steps."""
