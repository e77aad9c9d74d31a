"""Images: NIfTI, Analyze and ECAT, and the way to every other format."""
