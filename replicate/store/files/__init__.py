"""The files beside the database: arrays, checkpoints and locks."""
