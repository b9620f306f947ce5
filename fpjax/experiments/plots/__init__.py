"""Figures of sweeps and of beam patterns."""

STYLES = ("screen", "column")
