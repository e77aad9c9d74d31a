"""The files that each demo writes, in the order of their writing."""

from itertools import product


def _with_records(*names: str) -> list[str]:
    return [name + ending for name in names for ending in (".nii.gz", ".json")]


def _oxygen_maps(folder: str, *more: str) -> list[str]:
    images = [f"{name}.nii.gz" for name in ("cbf", "oef", "cmro2", *more, "flags")]
    rest = ["inputs.tsv", "inputs.json", "record.json", "report.png"]
    return [folder + name for name in images + rest]


THERAPY_CT_SLICES = 96

FILES = {
    "two-orbit": [
        *("orbit-1.s", "orbit-1.hs", "orbit-2.s", "orbit-2.hs", "scanner.toml", "truth.nii.gz"),
        *_with_records("fdk", "one-orbit", "two-orbit"),
        "two-orbit.png",
    ],
    "pet": [
        *("sinograms.s", "sinograms.hs", "normalisation.npz", "truth.nii.gz", "mu.nii.gz"),
        *_with_records("fbp", "3drp", "mlem", "ems", "osem"),
        "pet.png",
    ],
    "dual-isotope": [
        *(f"figure-{number}.png" for number in range(5, 12)),
        *("doubles.s", "doubles.hs", "triples.s", "triples.hs", "normalisation.npz"),
        *("figure-12.png", "mouse.png", "table-2.tsv"),
    ],
    "oxygen": [
        *_with_records("sub-01_pet"),
        *("sub-01_blood.tsv", "sub-01_blood.json"),
        *_oxygen_maps(""),
        *_oxygen_maps("basis/", "cbv"),
        *("table-1.tsv", "table-2.tsv", "figure-4.tsv", "figure-5.tsv"),
        *("figure-4.png", "figure-5.png"),
    ],
    "activation": [
        *(f"scans/sub-{a:02}_scan-{b:02}.nii" for a, b in product(range(1, 13), repeat=2)),
        *("design.tsv", "template.nii.gz"),
        *(f"{name}.nii.gz" for name in ("mask", "statistic", "p-fwe", "p-fdr", "p-uncorrected")),
        *("mean.nii.gz", "peaks.tsv", "motion.tsv", "record.json", "report.png"),
    ],
    "therapy": [
        *("study/NM/BED1", "study/NM/BED2"),
        *(f"study/CT/IM{number + 1:04}" for number in range(THERAPY_CT_SLICES)),
        *("study/CT/SCOUT", "study/DOSE", "truth.nii.gz", "therapy.dcm", "therapy.json"),
        "therapy.png",
    ],
}
