"""From maps to spectra. There are two ways to weight a map, and one way to do everything else.

| Place | Holds |
|---|---|
| `observation/` | what was observed: masks, templates, beams and noise |
| `method.py` | what a method must do |
| `pseudo/`, `optimal/` | the methods |
| the other modules | what is built on `Method`: planning, decoupling, windows, covariance, `Estimator` |
| `multitaper/` | spectra mode by mode, with no bins and no decoupling |
"""
