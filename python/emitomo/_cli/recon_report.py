"""What recon watches as it runs: the log-likelihood, and what its report needs."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import emitomo


def report_path(options: argparse.Namespace) -> Path | None:
    if options.report is not True:
        return options.report
    from emitomo._io.images.destination import record_path

    return record_path(options.output).with_suffix(".html")


class Watcher:
    """Of several frames, the report has the longest that this rank reconstructs."""

    def __init__(self, options: argparse.Namespace, *, iterative: bool) -> None:
        self.options, self.likelihoods = options, list[float]()
        self.listens = iterative and bool(options.log_likelihood or options.report)
        self._kept: tuple[float, Any, emitomo.Image, list[float]] | None = None

    def run(
        self, method: Callable[..., emitomo.Image], scan: Any, **arguments: Any
    ) -> emitomo.Image:
        first, options = len(self.likelihoods), self.options
        image = method(scan, **arguments | ({"callback": self._hear} if self.listens else {}))
        image = image.smoothed(options.post_filter) if options.post_filter else image
        facts = image.record.get("acquisition")
        seconds = (isinstance(facts, dict) and facts.get("seconds")) or 0
        if options.report and (self._kept is None or seconds >= self._kept[0]):
            self._kept = seconds, scan, image, self.likelihoods[first:]
        return image

    def _hear(self, iteration: emitomo.Iteration) -> None:
        self.likelihoods.append(value := iteration.log_likelihood)
        if self.options.log_likelihood and not self.options.quiet:
            print(f"iteration {iteration.number}: log-likelihood {value:.10g}", flush=True)

    def write_report(self, whole: Any, notes: dict[str, Any]) -> None:
        if (path := report_path(self.options)) and self._kept:
            _, scan, image, values = self._kept
            record = image.record | notes | {"inputs": whole.record["inputs"]}
            record |= {} if image is whole else {"frame": scan.start_seconds}
            shown = emitomo.Image(image.data, image.grid, unit=image.unit, record=record)
            emitomo.write_report(
                scan, shown, path, log_likelihood=values, warnings=notes["warnings"]
            )
