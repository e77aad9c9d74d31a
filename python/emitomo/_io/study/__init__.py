"""A folder as a SPECT/CT camera exports it."""
