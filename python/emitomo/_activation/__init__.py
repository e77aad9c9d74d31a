"""Activation studies: linear models and permutation inference."""
