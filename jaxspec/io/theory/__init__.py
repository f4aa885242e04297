"""Tables of theory spectra and of beams."""
