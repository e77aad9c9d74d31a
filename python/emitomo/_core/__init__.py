"""The vocabulary that every method shares."""
