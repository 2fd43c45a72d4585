"""The package's own file formats, and their versions."""
