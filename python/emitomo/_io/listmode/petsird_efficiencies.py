"""PETSIRD's efficiency of a pair: a calibration, times two detection bins', times the modules'."""

from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Floats, Indices, require_counts
from emitomo._core.errors import InputError, warn
from emitomo._core.machine import require_memory
from emitomo._pet.crystal_pairs import ratio_of
from emitomo._pet.gains import facing_gain
from emitomo._pet.module_pairs import ModulePairs
from emitomo._pet.normalisation import Normalisation
from emitomo._pet.scanner import Scanner

# Of the best pairs, against ideal crystals. The model names no unit of volume, and writers put
# arbitrary numbers here, so only a factor that suits Bq/mL is believed.
_POSSIBLE_EFFICIENCY = 1e-3, 5.0


def nested(lists: Any, indices: tuple[int, ...]) -> list[Any]:
    """Empty, where the file leaves that part out."""
    for index in indices:
        lists = lists[index] if index < len(lists) else []
    return list(lists)


def bin_efficiencies(about: Any, numbers: dict[int, Indices]) -> dict[int, Floats]:
    """[element, energy bin], for each type of module that states them."""
    stated = {}
    for kind, own in numbers.items():
        if values := nested(about.detection_efficiencies.detection_bin_efficiencies, (kind,)):
            if len(values) != len(own) * about.event_energy_bin_edges[kind].number_of_bins():
                raise InputError("its detectionBinEfficiencies are not one for each detection bin")
            stated[kind] = np.array(values, np.float32).reshape(len(own), -1)
    return stated


def read_efficiencies(
    path: Path, about: Any, scanner: Scanner, numbers: dict[int, Indices]
) -> tuple[Normalisation | None, ModulePairs | None]:
    """What belongs to single crystals, with the calibration; and what belongs to pairs."""
    stated = bin_efficiencies(about, numbers)
    energies = {kind: about.event_energy_bin_edges[kind].number_of_bins() for kind in numbers}
    by_bin = np.zeros((len(scanner), max(energies.values())), np.float32)
    for kind, own in numbers.items():
        by_bin[own, : energies[kind]] = stated.get(kind, 1)
    crystals = by_bin.sum(axis=1)
    pairs = _module_pairs(about, scanner, numbers, ratio_of(by_bin, crystals[:, None]))

    factor, absolute = float(about.detection_efficiencies.calibration_factor) or 1.0, False
    if not 0 < factor < np.inf:
        raise InputError(f"its calibrationFactor must be positive, not {factor:g}")
    if factor != 1:
        best = 1 if pairs.values is None else pairs.values.max()
        efficiency = factor * best * crystals.mean() ** 2 / facing_gain(scanner)
        absolute = _POSSIBLE_EFFICIENCY[0] < efficiency < _POSSIBLE_EFFICIENCY[1]
        if not absolute:
            warn(
                f"{path}: its calibrationFactor of {factor:g} makes it count {efficiency:.2g} "
                "times what ideal crystals would, so it gives no Bq/mL (`normalisation` or "
                "`calibration_factor` does)"
            )
    if absolute:
        pairs, factor = replace(pairs, hold_geometry=True), factor / facing_gain(scanner)
    if not pairs.hold_geometry and not stated and _differ_in_size(about, numbers):
        warn(f"{path} has crystals of several sizes and no efficiencies; give `normalisation`")
    normalisation = None
    if stated or factor != 1:
        crystals *= np.float32(np.sqrt(factor))
        normalisation = Normalisation(scanner, crystals=crystals, absolute=absolute)
    has_effect = pairs.hold_geometry or pairs.values is not None or pairs.groups.min() < 0
    return normalisation, pairs if has_effect else None


def _differ_in_size(about: Any, numbers: dict[int, Indices]) -> bool:
    modules = about.scanner_geometry.replicated_modules
    boxes = [modules[kind].object.detecting_elements.object.shape.corners for kind in numbers]
    sides = [np.sort(np.ptp([corner.c for corner in box], axis=0)) for box in boxes]
    return not np.allclose(sides, sides[0], rtol=0.02)


def _module_pairs(
    about: Any, scanner: Scanner, numbers: dict[int, Indices], shares: Floats
) -> ModulePairs:
    modules, elements = np.zeros((2, len(scanner)), np.intp)
    spans, sizes, total = {}, {}, 0
    for kind, own in numbers.items():
        count = len(about.scanner_geometry.replicated_modules[kind].transforms)
        module, elements[own] = np.divmod(np.arange(len(own)), len(own) // count)
        modules[own], spans[kind] = total + module, slice(total, total + count)
        sizes[kind] = len(own) // count, about.event_energy_bin_edges[kind].number_of_bins()
        total += count

    stated = about.detection_efficiencies
    if not any(table for row in stated.module_pair_sgidlut for table in row):
        if any(vector for row in stated.module_pair_efficiencies_vectors for vector in row):
            raise InputError("has efficiencies for pairs of modules, but no modulePairSGIDLUT")
        alone = np.zeros((1, 1), np.int32)  # as if all the crystals were one module
        return ModulePairs(scanner, 0 * modules, elements, shares, alone, None, False)

    require_memory(12 * total**2, f"the pairs of {total} modules")
    groups, tables = np.zeros((total, total), np.int32), list[Floats]()
    for low, high in combinations_with_replacement(numbers, 2):
        ids = _groups(nested(stated.module_pair_sgidlut, (high, low)), spans[high], spans[low])
        vectors = nested(stated.module_pair_efficiencies_vectors, (high, low))
        if vectors and ids.max() >= len(vectors):
            raise InputError(f"its modulePairSGIDLUT names {ids.max()}, which has no efficiencies")
        groups[spans[high], spans[low]] = np.where(ids < 0, -1, len(tables) + ids * bool(vectors))
        listed = [each.values for each in vectors] or [[]]
        tables += [_table(values, (*sizes[high], *sizes[low])) for values in listed]
    groups = np.tril(groups) + np.tril(groups, -1).T
    if groups.max() < 0:
        raise InputError("its modulePairSGIDLUT has no pair of modules in coincidence")
    lowest, highest = min(each.min() for each in tables), max(each.max() for each in tables)
    values = None if lowest == highest == 1 else _stacked(tables, max(sizes.values())[0], shares)
    return ModulePairs(scanner, modules, elements, shares, groups, values, bool(lowest < highest))


def _groups(rows: list[Any], first: slice, second: slice) -> NDArray[np.int32]:
    """Between modules of one type, only the lower triangle counts."""
    groups = np.zeros((first.stop - first.start, second.stop - second.start), np.int32)
    if not rows:
        return groups
    lengths = [n + 1 if first == second else groups.shape[1] for n in range(len(groups))]
    if len(rows) != len(groups) or any(len(r) < n for r, n in zip(rows, lengths, strict=True)):
        raise InputError("its modulePairSGIDLUT does not have each pair of modules")
    for own, row, length in zip(groups, rows, lengths, strict=True):
        own[:length] = row[:length]
    return groups


def _table(values: Any, shape: tuple[int, ...]) -> Floats:
    if not len(values):
        return np.broadcast_to(np.float32(1), shape)
    if len(values) != shape[0] * shape[1] or {len(row) for row in values} != {shape[2] * shape[3]}:
        raise InputError("its modulePairEfficiencies are not one for each pair of detection bins")
    table = np.array(values, np.float32).reshape(shape)
    require_counts(table, "its modulePairEfficiencies")
    return table


def _stacked(tables: list[Floats], elements: int, shares: Floats) -> Floats:
    """Smaller types of module are padded with zeros."""
    side = elements, shares.shape[1]
    require_memory(4 * len(tables) * (side[0] * side[1]) ** 2, "the efficiencies of module pairs")
    values = np.zeros((len(tables), *side, *side), np.float32)
    for own, table in zip(values, tables, strict=True):
        own[tuple(map(slice, table.shape))] = table
    return values
