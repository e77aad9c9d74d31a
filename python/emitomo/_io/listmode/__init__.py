"""PET list mode: binary words, PETSIRD and plain tables."""
