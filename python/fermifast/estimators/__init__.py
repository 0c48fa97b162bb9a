"""What a fitted sky is asked for: spectra in bands of energy, and stacks of faint positions."""
