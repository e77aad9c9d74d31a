"""Demonstrations, from phantom to figure."""
