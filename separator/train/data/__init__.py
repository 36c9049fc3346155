"""The training data: `sampler` chooses, `augmentation` draws changes, and `batches` reads."""
