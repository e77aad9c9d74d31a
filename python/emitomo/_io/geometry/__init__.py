"""Descriptions of cameras and of PET scanners."""
