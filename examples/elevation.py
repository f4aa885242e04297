"""The spectrum of a real landscape: the Jacksboro Fault, Tennessee, from matplotlib's sample data."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import jaxspec as js

elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
result = js.estimate(elevation * u.m, [93, 74] * u.m)
print(result)
print(f"The spectrum falls as k^{np.polyfit(np.log(result.k), np.log(result.power), 1)[0]:.1f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
js.plot.patch(elevation, ax=left)
js.plot.bandpowers(result, ax=right)
figure.savefig("elevation.png")
