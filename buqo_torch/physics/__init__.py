"""Linear operators for radio and MRI, their Gram forms, and the whitened data that the solvers see."""
