"""Metrics, Monte Carlo, floors, complexity and plots."""
