"""Files: results, checkpoints and optimizers. docs/checkpoints.md gives the format."""
