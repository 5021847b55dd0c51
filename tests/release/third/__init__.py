"""What release 56dc6b6 added to the promises of the first two."""
