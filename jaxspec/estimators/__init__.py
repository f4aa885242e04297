"""From maps to spectra, for any number of fields. Imports run down this table.

| Place | Holds |
|---|---|
| `estimator.py`, `polarized.py`, `pairs.py`, `planned.py` | what users hold |
| `planning.py`, `covariance/`, `own_masks.py` | making a plan, and the covariance of its bandpowers |
| `pseudo/`, `optimal/` | the two methods, which give each field its weights |
| `core/` | settings, the plan, decoupling, windows and batches |
| `observation/` | what was observed: masks, templates, beams and noise |
| `multitaper/` | spectra mode by mode, with no bins and no decoupling |
"""
