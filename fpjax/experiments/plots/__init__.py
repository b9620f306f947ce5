"""Figures of sweeps and of beam patterns."""
