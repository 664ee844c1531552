"""Measure word error rates."""
