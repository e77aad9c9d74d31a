"""SPECT: geometry, scans, projectors and analytic methods."""
