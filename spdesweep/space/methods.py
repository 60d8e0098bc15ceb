"""The discretisations, by the names that a config gives as `space`."""

from spdesweep.space.differences import FiniteDifferences
from spdesweep.space.elements import FiniteElements
from spdesweep.space.spectral import SpectralCollocation

SPACES = {space.name: space for space in (FiniteDifferences, SpectralCollocation, FiniteElements)}
