"""Surrogates as pure functions."""
