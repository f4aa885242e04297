"""From settings to a plan. This is the one place that knows which methods there are."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxspec.estimators.decoupling import check_decoupling, make_decoupler
from jaxspec.estimators.measure import Meter
from jaxspec.estimators.method import noise_sums
from jaxspec.estimators.optimal.planning import plan_optimal
from jaxspec.estimators.plan import Plan
from jaxspec.estimators.pseudo.own_masks import measure_under_own_masks
from jaxspec.estimators.pseudo.planning import plan_pseudo
from jaxspec.estimators.settings import Changes, Options, Settings, traceable
from jaxspec.fields.bins import Binning, bin_average, check_filled, ring_of
from jaxspec.fields.grid import Grid
from jaxspec.fields.lattice import Lattice
from jaxspec.fields.masks import extent
from jaxspec.filters.tapers import Boxcar, Slepian
from jaxspec.runtime.arrays import check_choice
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.precision import float64
from jaxspec.runtime.progress import working
from jaxspec.runtime.types import ArrayLike

__all__ = ["measure_under_own_masks"]

_PLANNERS = {"pseudo": plan_pseudo, "optimal": plan_optimal, "auto": plan_optimal}


def check_size(shape: tuple[int, ...], *, components: int = 1, slots: int = 0, count: int = 1) -> None:
    """Refuse a plan that cannot fit in memory. `count` is the number of tapers per axis."""
    # Bytes, from the peaks that benchmarks/scale.py measures.
    per_pixel = 50 * 2 ** len(shape) * components
    if count > 1:
        per_pixel += 100 + 16 * count ** (len(shape) - 1)
    size = math.prod(shape) * per_pixel + 40 * (slots * components**2) ** 2
    check_memory(f"Planning a map of shape {shape}", size, "cut the map into patches, or use fewer tapers")


def resolution(settings: Settings) -> float:
    """A bin width that can be decoupled."""
    common = math.prod(settings.masks, start=np.ones(1))
    if not common.any():
        raise ValueError("the two masks have no pixel in common, so there is no cross-spectrum to measure.")
    tapers = settings.tapers if settings.method == "pseudo" else Boxcar()
    return max(tapers.resolution() * settings.grid.fundamental, 4 * math.pi / extent(common, settings.grid))


def check_bins(settings: Settings) -> None:
    """Refuse empty bins before any long work, from the native modes alone."""
    k = settings.grid.k
    usable, hint = (k > 0) | (not settings.remove_mean), ""
    if settings.cut is not None:
        usable, hint = usable & ~settings.cut, " once the cut is made"
    filled = np.bincount(ring_of(k[usable], settings.edges) + 1, minlength=len(settings.edges) + 1)[1:-1] > 0
    check_filled(filled, settings.edges, settings.grid, hint, resolution(settings))


def make_binning(settings: Settings, lattice: Lattice) -> Binning:
    width = resolution(settings)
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


def make_plan(settings: Settings) -> Plan:
    """Call it in float64."""
    with working("planning"):
        observation = settings.observation()
        binning = make_binning(settings, observation.lattice)
        method, instrument, coupling, scales, emphasis = _PLANNERS[settings.method](settings, observation, binning)
        bias = noise_sums(method, instrument)
        decoupler, amplification = make_decoupler(binning, coupling, scales, bias, settings.grid.pixel_volume)
        jax.block_until_ready(amplification)
    check_decoupling(settings, decoupler.scales, amplification, resolution(settings))
    grid = settings.grid
    k = np.asarray(bin_average(grid.k, grid, settings.edges))
    return Plan(settings, Meter(method, decoupler), instrument, emphasis, k, binning.modes(grid.shape))


def checked_plan(arguments: Changes, make_settings: Callable[[], Settings]) -> Plan:
    """The plan for what a user passed, which may be traced."""
    if isinstance(grid := arguments["grid"], Grid):  # before anything large is allocated
        is_pseudo = arguments.get("method", "pseudo") == "pseudo"
        count = getattr(arguments.get("tapers") or Slepian(), "count", 1) if is_pseudo else 1
        check_size(grid.shape, components=len(arguments["components"]), slots=np.size(arguments["edges"]), count=count)
    with float64(traceable(arguments), needed_by="Building an estimator") as deliver:
        return deliver(make_plan(make_settings()))


def plan_arguments(grid: Grid, edges: ArrayLike, components: str, options: Options) -> Plan:
    """The plan for a constructor's arguments."""
    check_choice(options.get("method", "pseudo"), "method", ("pseudo", "optimal"))
    arguments = Changes(grid=grid, edges=edges, components=components, **options)
    return checked_plan(arguments, lambda: Settings(**arguments))
