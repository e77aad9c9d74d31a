"""PET scans, joined from their files."""
