"""Studies of accuracy on public data. `python -m benchmarks.accuracy` runs them."""
