"""Newton's method: as the paper prints it, and one loop for its variants."""
