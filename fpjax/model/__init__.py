"""Expressions and sets."""
