"""Faults in a model, found before they become wrong answers."""
