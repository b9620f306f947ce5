"""The algorithms. Each is a `loop.Stage`: a start and a step."""
