"""Several tracers in one PET scan, told apart by their prompt gamma rays."""
