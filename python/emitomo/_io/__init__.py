"""Files: a folder for each family of formats, and here what they share."""
