"""From maps to spectra. There are two ways to weight a map, and one way to do everything else.

| Place | Holds |
|---|---|
| `estimator.py`, `polarized.py`, `pairs.py` | what users hold |
| `observation/` | what was observed: masks, templates, beams and noise |
| `core/` | `Method`, and all that is built on it: the plan, decoupling, windows, covariance and batches |
| `pseudo/`, `optimal/` | the methods, which `methods.py` lists |
| `multitaper/` | spectra mode by mode, with no bins and no decoupling |
"""
