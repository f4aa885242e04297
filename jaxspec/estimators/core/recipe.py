"""All that is needed to make a plan, and all that a saved estimator holds."""

from equinox import field

from jaxspec.estimators.core.settings import Settings
from jaxspec.fields.labels import Labels
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.fields.stokes import SCALAR
from jaxspec.geometry.modes import Sampled
from jaxspec.runtime.pytree import Internal


class Recipe(Internal):
    labels: Labels = field(static=True)
    settings: tuple[Settings, ...]  # of each map. They share the grid, the bins, and how the edges are treated.
    between: dict[int, SpectrumLike]  # fiducial cross-spectra that the settings do not hold, by their positions

    @classmethod
    def of(cls, settings: Settings) -> "Recipe":
        return cls(settings.stokes, (settings,), {})

    @property
    def fiducial(self) -> list[SpectrumLike | None]:
        """In the order of `labels.pairs`."""
        entries = dict(self.between)
        for number, own in enumerate(self.settings):
            positions = self.labels.of_map(number, range(len(self.labels.pairs)))
            given = own.fiducial or {}
            entries |= {
                place: given[key] for place, key in zip(positions, own.stokes.keys, strict=True) if key in given
            }
        return [entries.get(position) for position in range(len(self.labels.pairs))]

    def fiducial_on_modes(self, position: int) -> Sampled:
        """That of a cross-spectrum; zero if there is none."""
        if (entry := self.fiducial[position]) is None:
            return Sampled.constant(0.0)
        return self.settings[0].on_modes(entry, "the fiducial", signed=True, labels=SCALAR)[0]
