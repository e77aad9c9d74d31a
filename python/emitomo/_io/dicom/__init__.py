"""DICOM images and NM projections."""
