"""Channel files in, result files out."""
