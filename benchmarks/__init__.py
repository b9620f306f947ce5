"""Benchmarks: seeded workloads, and the other solvers that fpjax is measured against."""
