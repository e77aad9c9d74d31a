"""Half-lives and photons of the radionuclides that are known by name.

Lines are (keV, number per decay), with the usual one to image first. X-rays of nearly one energy
count as one line. tests/test_isotopes.py checks every entry against ICRP 107.
"""

from typing import NamedTuple

Lines = tuple[tuple[float, float], ...]

MINUTE, HOUR, DAY, YEAR = 60.0, 3600.0, 86400.0, 365.25 * 86400.0


class Decay(NamedTuple):
    half_life_s: float
    lines: Lines = ()
    positron_fraction: float = 0.0


def _chain(half_life_s: float, own: Lines, *daughters: tuple[float, Decay]) -> Decay:
    """With the lines of each daughter, which so large a share of the decays passes through.

    They are in transient equilibrium, where a daughter is more active than its share: by a tenth in
    the chain of Pb-212. Each daughter's own parent is the one before it, or lives for minutes.
    Daughters' X-rays that fall among the parent's are counted in `own`.
    """
    lines, excess = list(own), 1.0
    for share, daughter in daughters:
        excess /= 1 - daughter.half_life_s / half_life_s
        lines += [(kev, round(photons * share * excess, 4)) for kev, photons in daughter.lines]
    return Decay(half_life_s, tuple(sorted(lines, key=lambda line: -line[1] * (line[0] > 100))))


_BI_212 = Decay(60.55 * MINUTE, ((727.3, 0.0667),))
_TL_208 = Decay(3.053 * MINUTE, ((583.2, 0.85), (510.8, 0.226), (277.4, 0.066)))
_RN_219 = Decay(3.96, ((271.2, 0.108), (401.8, 0.066)))
_PB_211 = Decay(36.1 * MINUTE, ((404.9, 0.0378),))
_BI_211 = Decay(2.14 * MINUTE, ((351.1, 0.13), (72.3, 0.02)))
_FR_221 = Decay(4.8 * MINUTE, ((218.1, 0.114),))
_BI_213 = Decay(45.6 * MINUTE, ((440.5, 0.259),))
_TL_209 = Decay(2.16 * MINUTE, ((465.1, 0.954),))

# They are imaged by the continuous spectrum of their electrons' braking radiation.
BREMSSTRAHLUNG = ("Y-90",)

DECAYS = {
    "Tc-99m": Decay(6.0067 * HOUR, ((140.5, 0.885),)),
    "I-123": Decay(13.2234 * HOUR, ((159.0, 0.8325),)),
    "I-125": Decay(59.388 * DAY, ((28.4, 1.45),)),
    "I-131": Decay(8.0233 * DAY, ((364.5, 0.812),)),
    "In-111": Decay(2.8049 * DAY, ((171.3, 0.906), (245.4, 0.941))),
    "Tl-201": Decay(3.0421 * DAY, ((70.1, 0.737), (80.7, 0.204), (167.4, 0.10))),
    "Ga-67": Decay(3.2613 * DAY, ((93.3, 0.381), (184.6, 0.21), (300.2, 0.166))),
    "Lu-177": Decay(6.647 * DAY, ((208.4, 0.1038), (112.9, 0.062))),
    "Co-57": Decay(271.8 * DAY, ((122.1, 0.855), (136.5, 0.107))),
    # From here to Ba-133, every line of 2% or more from 40 to 750 keV is listed.
    "Tb-161": Decay(6.89 * DAY, ((74.6, 0.102), (48.9, 0.17), (45.7, 0.18), (52.3, 0.046))),
    "Tb-155": Decay(
        5.32 * DAY,
        (
            *((86.5, 0.32), (105.3, 0.251), (42.8, 0.87), (49.0, 0.21)),
            *((148.6, 0.0265), (162.3, 0.08), (180.2, 0.079), (263.0, 0.06), (367.4, 0.023)),
        ),
    ),
    "Ho-166": Decay(26.81 * HOUR, ((80.6, 0.0656), (48.8, 0.081), (56.0, 0.02))),
    "Sm-153": Decay(46.285 * HOUR, ((103.2, 0.292), (69.7, 0.047), (41.3, 0.49), (47.3, 0.12))),
    "Re-186": Decay(3.7186 * DAY, ((137.2, 0.0947), (58.9, 0.047), (62.5, 0.031))),
    "Re-188": Decay(17.004 * HOUR, ((155.0, 0.155), (62.5, 0.038))),
    "Cu-67": Decay(61.83 * HOUR, ((184.6, 0.487), (93.3, 0.161), (91.3, 0.07))),
    "Sc-47": Decay(3.3492 * DAY, ((159.4, 0.683),)),
    "Sn-117m": Decay(13.9 * DAY, ((158.6, 0.864), (156.0, 0.021))),
    "Au-198": Decay(2.6943 * DAY, ((411.8, 0.956), (70.2, 0.022))),
    "At-211": Decay(7.214 * HOUR, ((78.5, 0.32), (90.3, 0.085))),
    "Pb-203": Decay(51.92 * HOUR, ((279.2, 0.809), (72.2, 0.7), (83.1, 0.185), (401.3, 0.034))),
    "Pb-212": _chain(
        10.64 * HOUR,
        ((238.6, 0.436), (300.1, 0.033), (76.3, 0.305), (87.7, 0.08)),
        (1, _BI_212),
        (0.3594, _TL_208),
    ),
    "Ra-223": _chain(
        11.43 * DAY,
        (
            *((269.5, 0.139), (154.2, 0.06), (144.2, 0.033), (323.9, 0.04), (338.3, 0.028)),
            *((82.9, 0.41), (95.5, 0.113)),
        ),
        (1, _RN_219),
        (1, _PB_211),
        (1, _BI_211),
    ),
    "Ac-225": _chain(
        9.92 * DAY, ((79.2, 0.06), (85.5, 0.032)), (1, _FR_221), (1, _BI_213), (0.0209, _TL_209)
    ),
    "Xe-133": Decay(5.2475 * DAY, ((81.0, 0.37),)),
    "Gd-153": Decay(
        240.4 * DAY, ((97.4, 0.29), (103.2, 0.211), (69.7, 0.024), (41.3, 0.97), (47.3, 0.24))
    ),
    "Ba-133": Decay(
        10.54 * YEAR,
        (
            *((356.0, 0.6205), (302.9, 0.183), (383.8, 0.089), (276.4, 0.071)),
            *((80.9, 0.36), (53.2, 0.021)),
        ),
    ),
    "Y-90": Decay(64.05 * HOUR, (), 3.186e-5),
    "F-18": Decay(6586.2, (), 0.9673),
    "C-11": Decay(1221.8, (), 0.9975),
    "N-13": Decay(597.9, (), 0.998),
    "O-15": Decay(122.24, (), 0.999),
    "Ga-68": Decay(4062.6, (), 0.889),
    "Ge-68": Decay(270.95 * DAY, (), 0.889),
    "Cu-64": Decay(12.701 * HOUR, (), 0.175),
    "Zr-89": Decay(78.42 * HOUR, (), 0.228),
    "Rb-82": Decay(75.45, ((776.5, 0.151),), 0.954),
    "I-124": Decay(4.176 * DAY, ((602.7, 0.629),), 0.227),
    "Na-22": Decay(950.6 * DAY, ((1274.5, 0.999),), 0.903),
    "Sc-44": Decay(4.04 * HOUR, ((1157.0, 0.999),), 0.9427),
    "Sc-44m": Decay(58.6 * HOUR, ((1157.0, 0.999),), 0.9427),
}

ELEMENTS = {
    "ac": "actinium",
    "at": "astatine",
    "au": "gold",
    "ba": "barium",
    "c": "carbon",
    "co": "cobalt",
    "cu": "copper",
    "f": "fluorine",
    "ga": "gallium",
    "gd": "gadolinium",
    "ge": "germanium",
    "ho": "holmium",
    "i": "iodine",
    "in": "indium",
    "lu": "lutetium",
    "n": "nitrogen",
    "na": "sodium",
    "o": "oxygen",
    "pb": "lead",
    "ra": "radium",
    "rb": "rubidium",
    "re": "rhenium",
    "sc": "scandium",
    "sm": "samarium",
    "sn": "tin",
    "tb": "terbium",
    "tc": "technetium",
    "tl": "thallium",
    "xe": "xenon",
    "y": "yttrium",
    "zr": "zirconium",
}
