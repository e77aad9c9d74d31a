"""Activation studies: registration, linear models and permutation inference."""
