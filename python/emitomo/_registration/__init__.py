"""Bringing images of heads into line."""
