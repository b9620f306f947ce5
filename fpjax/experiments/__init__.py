"""Monte-Carlo sweeps, tuning and figures."""
