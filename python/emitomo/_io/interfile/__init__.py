"""Interfile: STIR's, Siemens's, GATE's and SIMIND's dialects."""
