"""The formats, oldest first. A released one is never edited."""
