"""The interface between a problem and the algorithms, its validation and its fingerprint."""
