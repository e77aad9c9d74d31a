"""How strongly the metal of a collimator and the crystal attenuate photons, from xraylib."""

from functools import lru_cache

from emitomo._core.errors import GeometryError

METALS = ("lead", "tungsten")
# The formula, and the density in g/mL.
_MATERIALS = {"lead": ("Pb", 11.35), "tungsten": ("W", 19.3), "sodium iodide": ("NaI", 3.667)}
_LOWEST_KEV, _HIGHEST_KEV = 1.0, 799.0  # of its tables


@lru_cache(256)
def attenuation_per_mm(material: str, energy_kev: float) -> float:
    import xraylib

    if energy_kev < _LOWEST_KEV:
        raise GeometryError(f"photons of {energy_kev:g} keV cannot be imaged; check the unit")
    formula, density = _MATERIALS[material]
    tabled = min(energy_kev, _HIGHEST_KEV)
    total = xraylib.CS_Total_CP(formula, tabled)
    # Beyond the tables, Compton scatter follows Klein and Nishina, and the rest falls as 1 / E^2.
    compton = xraylib.CS_Compt_CP(formula, tabled)
    beyond = compton * xraylib.CS_KN(energy_kev) / xraylib.CS_KN(tabled)
    return float(beyond + (total - compton) * (tabled / energy_kev) ** 2) * density / 10
