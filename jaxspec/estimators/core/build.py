"""From settings to a plan, with the checks that refuse what cannot be planned."""

import math

import jax
import numpy as np

from jaxspec.estimators.core.decoupling import check_decoupling, make_decoupler
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.options import Changes, Options
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.methods import PAPERS_METHOD, method_named
from jaxspec.fields.bins import Binning, bin_average, check_filled, rings_of_modes
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Lattice, is_origin
from jaxspec.fields.masks import extent
from jaxspec.filters.tapers import Boxcar, Slepian
from jaxspec.runtime.execution.precision import float64
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.progress import working
from jaxspec.runtime.types import ArrayLike


def check_size(shape: tuple[int, ...], *, components: int = 1, slots: int = 0, count: int = 1) -> None:
    """Refuse a plan that cannot fit in memory. `count` is the number of tapers per axis."""
    # Bytes, from the peaks that benchmarks/scale.py measures.
    per_pixel = 50 * 2 ** len(shape) * components
    if count > 1:
        per_pixel += 100 + 16 * count ** (len(shape) - 1)
    size = math.prod(shape) * per_pixel + 40 * (slots * components**2) ** 2
    check_memory(f"Planning a map of shape {shape}", size, "cut the map into patches, or use fewer tapers")


def resolution(settings: Settings) -> float:
    """The narrowest bin that can safely be decoupled under this mask and these tapers."""
    common = math.prod(settings.masks, start=np.ones(1))
    if not common.any():
        raise ValueError("the two masks have no pixel in common, so there is no cross-spectrum to measure.")
    tapers = settings.tapers if settings.kind.uses_tapers else Boxcar()
    return max(tapers.resolution() * settings.grid.fundamental, 4 * math.pi / extent(common, settings.grid))


def check_bins(settings: Settings) -> None:
    """Refuse empty bins before any long work, from the native modes alone."""
    usable = ~is_origin(settings.grid.shape) | (not settings.remove_mean)
    hint = ""
    if settings.cut is not None:
        usable = usable & ~settings.cut
        hint = " once the cut is made"
    rings = rings_of_modes(settings.grid, settings.edges)[usable]
    filled = np.bincount(rings + 1, minlength=len(settings.edges) + 1)[1:-1] > 0
    check_filled(filled, settings.edges, settings.grid, hint, resolution(settings))


def make_binning(settings: Settings, lattice: Lattice, width: float | None = None) -> Binning:
    """`width` is the least of a guard bin; by default, the `resolution`."""
    width = width or resolution(settings)
    binning = Binning.of(
        settings.grid,
        lattice,
        settings.edges,
        resolution=width,
        remove_mean=settings.remove_mean,
        guard_bins=settings.guard_bins,
        sectors=settings.sectors,
        cut=settings.cut,
    )
    if not binning.live[binning.reported].all():
        check_bins(settings)
        check_filled(
            np.asarray(binning.live)[binning.reported], settings.edges, settings.grid, " in one of its sectors", width
        )
    return binning


def make_plan(settings: Settings, binning: Binning | None = None) -> Plan:
    """Call it in float64. Fields that are measured together are given one `binning`."""
    with working("planning"):
        observation = settings.observation()
        width = resolution(settings)
        binning = binning or make_binning(settings, observation.lattice, width)
        built = settings.kind.build(settings, observation, binning)
        bias = built.method.noise_sums(built.instrument)
        volume = settings.grid.pixel_volume
        decoupler, amplification = make_decoupler(binning, built.coupling, built.scales, bias, volume)
    check_decoupling(settings, decoupler.scales, amplification, width)
    grid = settings.grid
    k = np.asarray(bin_average(grid.k, grid, settings.edges))
    meter = Meter(built.method, decoupler)
    return Plan(settings, meter, built.instrument, built.emphasis, built.periodogram, k, binning.modes(grid.shape))


def check_arguments_fit(arguments: Changes) -> None:
    """`check_size` for the arguments of an estimator, before anything large is made from them."""
    grid = arguments["grid"]
    if not isinstance(grid, Grid):  # `Settings` says what is wrong
        return
    count = 1
    if method_named(arguments.get("method", PAPERS_METHOD)).uses_tapers:
        count = getattr(arguments.get("tapers") or Slepian(), "count", 1)
    check_size(grid.shape, components=len(arguments["components"]), slots=np.size(arguments["edges"]), count=count)


def plan_in_float64(settings: Settings) -> Plan:
    """`make_plan` from any precision mode. The settings may be traced."""
    with float64(settings, needed_by="Building an estimator") as deliver:
        return deliver(make_plan(settings))


def plan_arguments(grid: Grid, edges: ArrayLike, components: str, options: Options) -> Plan:
    """The plan for a constructor's arguments."""
    arguments = Changes(grid=grid, edges=edges, components=components, **options)
    check_arguments_fit(arguments)
    with jax.ensure_compile_time_eval():
        settings = Settings(**arguments)
    return plan_in_float64(settings)
