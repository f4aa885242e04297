"""What was observed, whichever method measures it: masks, templates, beams and noise."""
