"""Keep the test and validation songs out of all training audio, by their sound."""
