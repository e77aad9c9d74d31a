"""The projector by sheets, for orbits whose rows all run along one axis."""
