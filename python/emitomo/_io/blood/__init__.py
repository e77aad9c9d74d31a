"""Blood curves."""
