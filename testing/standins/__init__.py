"""Modules and models with the structure of other people's, for the tests and the benchmarks."""
