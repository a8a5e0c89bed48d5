"""Results laid out for the eye: as a figure, in a notebook and as data frames."""
