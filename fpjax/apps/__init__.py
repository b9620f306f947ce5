"""Ready-made applications."""
