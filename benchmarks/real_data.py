"""Both methods on public Planck maps: the polarisation of Taurus, and a stretch of the Galactic plane.

They are found in the folder JAXSPEC_TEST_DATA. Tables and pictures are left in the current folder.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.table import Table
from scene import run_parts, seconds

PLANCK = Path(os.environ["JAXSPEC_TEST_DATA"], "planck")


def compare(name, columns, *arguments):
    tables = []
    for method in ("pseudo", "optimal"):
        outputs = ["-o", f"{name}_{method}.ecsv", "--plot", f"{name}_{method}.png", "--overwrite"]
        # The excess that these maps show is much the same for both methods, and would hide how they differ.
        options = ["--method", method, "--errors", "gaussian"]
        command = [sys.executable, "-m", "jaxspec", "estimate", *map(str, arguments), *options, *outputs]
        time = seconds(lambda command=command: subprocess.run(command, check=True, stdout=subprocess.PIPE).returncode)
        print(f"{name}, {method}: {time:.0f} s", flush=True)
        tables.append(Table.read(outputs[1]).as_array())
    for power, error in columns:
        pseudo, optimal = tables
        print(f"  {power}: optimal over pseudo {np.round(optimal[power] / pseudo[power], 2)}")
        print(f"  its errors over theirs {np.round(optimal[error] / pseudo[error], 2)}")


def taurus():
    maps = [PLANCK / f"Taurusfwhm10_{name}map.fits" for name in "QU"]
    compare("taurus", [("EE", "EE_error"), ("BB", "BB_error")], *maps, "--bins", "100:1100:200")


def galactic_plane():
    path = PLANCK / "planck143_galplane_car_2arcmin.fits.gz"
    compare("plane", [("power", "error")], path, "--bins", "200:2600:400")


run_parts(__doc__, taurus, galactic_plane)
