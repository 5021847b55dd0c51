"""The algorithms' results as the store's records, and back."""
