"""Pictures of any problem. They read a store, and import matplotlib only to draw."""
