"""The models of examples/ under stress, and beside IPOPT and CVXPY."""
