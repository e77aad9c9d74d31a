"""SPECT scans, joined from their files."""
