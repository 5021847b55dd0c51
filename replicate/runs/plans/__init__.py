"""What can be computed for any problem. Each plan becomes one run in the store."""
