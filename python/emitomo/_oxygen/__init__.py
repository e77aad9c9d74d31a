"""Blood flow and oxygen metabolism from oxygen-15. Inside, all is corrected for decay to time 0."""
