"""Sharing a reconstruction among MPI ranks. Only `mpi.py` imports mpi4py."""
