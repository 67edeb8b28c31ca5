"""Defaults that the command line shows in its help without loading the numerical code."""

REGION_POINTS = 61
SAMPLE_PATHS = 5
