"""The published figures, and the benchmarks."""
