"""PET: scanners, sinograms, list mode, corrections and the analytic methods."""
