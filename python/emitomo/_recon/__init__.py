"""Algorithms, written once for any projector."""
