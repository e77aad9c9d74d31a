"""Options that have no effect beside some others. What depends on the data is the commands' own."""

from argparse import Namespace
from collections.abc import Callable

from emitomo._core.errors import warn

_BLUR = "--intrinsic-fwhm --blur-slope --blur-intercept --psf --psf-distances --psf-pixel-size"
_OF_HEADERS = (
    "--detector --collimator --energy-window --convention --start-angle --extent "
    "--direction --radius --pixel-size --hole-diameter --hole-length --septa --blur-slope "
    "--blur-intercept --penetration --axis-offset --septa-material --psf --psf-distances "
    "--psf-pixel-size"
)


def is_analytic(options: Namespace) -> bool:
    return options.algorithm in ("fbp", "fdk", "ssrb", "3drp")


def _always(options: Namespace) -> bool:
    return True


_NO_RANDOMS = "--delayeds", "with --randoms none", lambda o: o.randoms == "none"

# For each command: some options, why they have no effect, and when.
_RULES: dict[str, list[tuple[str, str, Callable[[Namespace], bool]]]] = {
    "recon": [
        (f"{_BLUR} --no-blur --no-crystal-depth", "on an analytic method", is_analytic),
        (_BLUR, "with --no-blur", lambda o: o.no_blur and not is_analytic(o)),
        _NO_RANDOMS,
    ],
    "pet-normalisation": [_NO_RANDOMS],
    "transmission": [_NO_RANDOMS],
    "simulate": [("--seed", "with --no-noise", lambda o: o.no_noise)],
    "tuy": [
        ("--view-seconds --isotope --intrinsic-fwhm", "on Tuy's condition", _always),
        (_OF_HEADERS, "without projections", lambda o: not o.projections),
    ],
    "calibrate": [("--view-seconds --isotope", "on the fit", _always)],
}


def warn_of_idle_options(options: Namespace) -> None:
    for flags, reason, applies in _RULES.get(options.command, ()):
        for flag in flags.split() if applies(options) else ():
            name = flag[2:].replace("-", "_")
            if name in options.stated or getattr(options, name) is True:
                warn(f"{flag} has no effect {reason}")
