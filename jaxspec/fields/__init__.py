"""What is observed, on any geometry: spectra, masks, and the names of fields and of their spectra."""
