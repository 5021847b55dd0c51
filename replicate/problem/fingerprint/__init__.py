"""The hash of a problem's definition, under which its results are stored."""
