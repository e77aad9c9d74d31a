"""The main ways through each command, and a value to try for each option."""

GRID = "--shape 8 8 5 --voxel-size"
SPECT = {
    "pinhole": f"recon pinhole/orbit-1.hs --geometry camera.toml {GRID} 5",
    "parallel": f"recon tomo.dcm --hole-diameter 3 --hole-length 30 {GRID} 12",
}
PET = {
    "sinograms": f"recon sinograms.hs {GRID} 16 16 7",
    "list mode": f"recon events.npy {GRID} 16 16 7",
}
EM = "--iterations 1 --subsets 2"
BLOOD = "--blood-decay uncorrected --order"
ORDERS = {
    "water-oxygen": "--second-at 180",
    "oxygen-water": "--second-at 180",
    "water": "",
    "oxygen": "",
}
MAPS = {
    "water-oxygen": "--cbv 0.04 --oxygen-content 0.19",
    "oxygen-water": "--algorithm basis --oxygen-content 0.19",
    "water": "",
    "oxygen": "--cbv 0.04 --cbf cbf.nii --oxygen-content 0.19",
}
CO = "--co-scan co-scan.nii --co-blood co.csv"
CYLINDER = "--norm-doubles cylinder/doubles.hs --norm-triples cylinder/triples.hs"
DOUBLES = "dual-isotope --doubles scan/doubles.hs --triples scan/triples.hs"
SEPARATE = f"{EM} {GRID} 16 16 7 -o out"
ACTIVATION = "activation design.csv --contrast task-rest --permutations 30 -o out"
SCATTER = "--simulate-scatter --mu mu-per-cm.nii"
SOURCE = "--activity 50 --measured-at 2h -o out/a.toml"

PATHS = {
    **{f"{name} EM": f"{words} {EM} -o out/a.nii" for name, words in (SPECT | PET).items()},
    **{
        f"{name} FBP": f"{words} --algorithm fbp -o out/a.nii"
        for name, words in (SPECT | PET).items()
    },
    "convert an image": "convert a.nii out/a.nii",
    "convert a bare array": "convert a.npy out/a.nii --voxel-size 2",
    "convert projections": "convert one-head.dcm out/a.hs --energy-window 1",
    "convert projections to an array": "convert tomo.dcm out/a.npy --energy-window 1",
    "info": "info a.nii",
    "compare": "compare a.nii b.nii",
    "compare bare arrays": "compare a.npy b.npy --voxel-size 2",
    "show": "show a.nii -o out/a.png",
    "show projections": "show tomo.dcm --energy-window 1 -o out/a.png",
    "show sinograms": "show sinograms.hs -o out/a.png",
    "completion": "completion bash",
    "show a bare array": "show a.npy --voxel-size 2 -o out/a.png",
    "regions": "regions a.nii --regions labels.nii -o out/a.tsv",
    "regions in Bq/mL": "regions activity.dcm --regions labels.nii",
    "suv": "suv activity.dcm -o out/a.nii --weight 70 --dose 100 --injected-at 1h",
    "sensitivity in air": f"sensitivity tomo.dcm {SOURCE}",
    "sensitivity of a phantom": f"sensitivity tomo.dcm --hole-diameter 3 --hole-length 30 "
    f"--mu mu-per-cm.nii {EM} {SOURCE}",
    "demo": "demo -o out",
    "simulate": f"simulate asymmetric --size 30 --geometry whole.toml {GRID} 2 -o out",
    "tuy of projections": "tuy pinhole/orbit-1.hs --geometry camera.toml --shape 7 -o out/a.nii",
    "tuy of a geometry": "tuy --geometry whole.toml --shape 7 -o out/a.nii",
    "calibrate": "calibrate points/orbit-1.hs --geometry points/scanner.toml "
    "--distances 27.46 28.72 26.44 -o out/a.toml",
    "histogram list mode": "histogram events.npy -o out/a.hs",
    "histogram sinograms": "histogram sinograms.hs --mash 2 -o out/a.hs",
    "normalisation of a blank": "pet-normalisation blank.hs -o out/a.npz",
    "normalisation of a cylinder": "pet-normalisation cylinder.hs --cylinder-radius 80 "
    "-o out/a.npz",
    "transmission": f"transmission passed.hs --blank blank.hs {GRID} 16 16 7 -o out/a.nii",
    "dual-isotope": f"{DOUBLES} --normalisation dual.npz {SEPARATE}",
    "dual-isotope events": "dual-isotope --events scan-gammas.npy --gamma-threshold 800 "
    f"--norm-events cylinder-gammas.npy {SEPARATE}",
    "dual-isotope cylinders alone": f"dual-isotope {CYLINDER} -o out",
    **{
        f"separate {order}": f"separate-input {order}.csv {BLOOD} {order} {more} -o out/a.tsv"
        for order, more in ORDERS.items()
    },
    **{
        f"maps of {order}": f"oxygen-maps {order}-scan.nii --blood {order}.csv {BLOOD} {order} "
        f"{more} {MAPS[order]} --delay 0 -o out"
        for order, more in ORDERS.items()
    },
    "oxygen-study": "oxygen-study study.toml -o out",
    "activation": f"{ACTIVATION} --no-realign",
    "realign": "realign brain-0.nii brain-1.nii -o out",
    "realign by markers": "realign brain-0.nii brain-1.nii --markers markers.csv -o out",
    "realign frames": "realign frames.nii -o out",
    "normalise": "normalise brain-0.nii --template brain-1.nii --model rigid -o out",
}
# Paths that differ from one above in a few options, on which only those are tried.
STIR = "stir.hs --detector detector.txt --collimator collimator.txt"
POSES = "--start-angle --extent --direction --radius --pixel-size --convention --no-crystal-depth"
METHOD = "--iterations --subsets --mrp --metz --metz-power --smooth --filter --cutoff"
BRANCHES = {
    "STIR's files": (
        f"recon {STIR} {EM} {GRID} 1 -o out/a.nii",
        f"--detector --collimator --geometry {POSES}",
    ),
    "a geometry with its own poses": (
        f"recon pinhole/orbit-1.hs --geometry whole.toml {EM} {GRID} 5 -o out/a.nii",
        POSES,
    ),
    **{
        algorithm: (f"{PET['sinograms']} --algorithm {algorithm} -o out/a.nii", METHOD)
        for algorithm in ("mlem", "ems", "ssrb", "3drp")
    },
    **{
        f"dual-isotope by {method}": (
            PATHS["dual-isotope"] + f" --method {method}",
            "--iterations --subsets --metz --metz-power --post-filter --support-radius --mu "
            "--rate-index --isotopes --no-pure-tracer --chance-triples --inclusive-doubles "
            "--detectors --randoms --decay-series",
        )
        for method in ("sinogram", "image")
    },
    **{
        f"{name} without orientation": (words.replace(old, f"bare/{old}"), "--axes")
        for name, old in (
            ("regions", "labels"),
            ("maps of water", "water-scan"),
            ("activation", "design"),
            ("realign", "brain"),
            ("normalise", "brain"),
        )
        for words in [PATHS[name]]
    },
    "a study's folder": (
        f"recon export --study 2 {EM} {GRID} 24 -o out/a.nii",
        "--study --ct --mu --mu-unit --mu-outline --energy-window --calibration --isotope "
        "--scatter-windows --scatter-files --scatter-factor --window-widths",
    ),
    "info of a study's folder": ("info export", "--study"),
    "a lost view": (PATHS["pinhole EM"].replace("pinhole/", "lost/"), "--keep-zeros"),
    "map": (
        f"{SPECT['pinhole']} --algorithm map -o out/a.nii",
        f"--prior --guide --strength --beta --tolerance --initial --checkpoint {METHOD}",
    ),
    "no blur": (
        PATHS["parallel EM"] + " --no-blur",
        "--hole-length --blur-slope --blur-intercept --intrinsic-fwhm",
    ),
    "no PET blur": (PATHS["sinograms EM"] + " --no-blur", "--resolution"),
    "time of flight": (
        PATHS["list mode EM"].replace("events", "timed"),
        "--no-tof --tof-resolution",
    ),
    "time bins": ("histogram timed.npy -o out/a.hs", "--no-tof --tof-resolution --tof-mash"),
    "no randoms": (PATHS["sinograms EM"] + " --randoms none", "--delayeds"),
    "a stated unit": (PATHS["sinograms EM"] + " --mu mu-per-cm.nii", "--mu-unit"),
    "a normalisation": (PATHS["sinograms EM"] + " --normalisation norm.npz", "--blank"),
    "DICOM output": (
        f"{SPECT['parallel']} {EM} --quiet -o out/a.dcm",
        "--dicom --identifiers-from",
    ),
    "convert to DICOM": ("convert activity.dcm out/a.dcm", "--dicom --identifiers-from"),
    "contours": (
        "regions activity.dcm --regions contours.dcm --assume-aligned",
        "--assume-aligned",
    ),
    "sensitivity of a pinhole": (
        f"sensitivity pinhole/orbit-1.hs --geometry camera.toml {EM} {SOURCE}",
        "--geometry --no-crystal-depth --scatter-files --penetration",
    ),
    "sensitivity of a picture": (
        f"sensitivity flood.npy --isotope Tc-99m --view-seconds 600 {SOURCE}",
        "--isotope --view-seconds --energy-window --radius --mu --uniformity --iterations",
    ),
    "sensitivity of two photopeaks": (
        f"sensitivity two-peaks.dcm --energy-window 1 {SOURCE}",
        "--energy-window",
    ),
    "no noise": (PATHS["simulate"] + " --no-noise", "--seed"),
    "a head that moved": (
        PATHS["maps of water-oxygen"].replace("water-oxygen-scan", "moving"),
        "--realign",
    ),
    "realigned activation": (ACTIVATION, "--cost --no-realign"),
    "a mean template": ("normalise brain-0.nii brain-1.nii --model rigid -o out", "--template"),
}

# An option's values, and after "with" the options that it needs in order to have an effect.
# Where a path has the first of two values already, the second is tried.
VALUES = {
    "--like": "like.nii without --shape --voxel-size",
    "--shape": "6 6 5",
    "--study": "1 or 2",
    "--voxel-size": "6 6 7",
    "--geometry": "other.toml",
    "--detector": "detector-2.txt",
    "--collimator": "collimator-2.txt",
    "--energy-window": "2",
    "--isotope": "Co-57",
    "--view-seconds": "50",
    "--axes": "RPS",
    "--centre": "4 -3 2",
    "--convention": "interfile",
    "--start-angle": "25",
    "--extent": "200",
    "--direction": "cw",
    "--radius": "150",
    "--pixel-size": "3",
    "--hole-diameter": "6",
    "--hole-length": "20",
    "--septa": "1",
    "--blur-slope": "0.05 with --blur-intercept 2 --blur-slope 0.02",
    "--blur-intercept": "9 with --blur-slope 0.02 --blur-intercept 2",
    "--intrinsic-fwhm": "12",
    "--penetration": "1",
    "--septa-material": "lead with --septa 0.2",
    "--psf": "psf-wide.npy with --psf psf.npy --psf-distances 50 150 --psf-pixel-size 2",
    "--psf-distances": "20 60 with --psf psf.npy --psf-distances 50 150 --psf-pixel-size 2",
    "--psf-pixel-size": "4 with --psf psf.npy --psf-distances 50 150 --psf-pixel-size 2",
    "--axis-offset": "3",
    "--support": "half.nii",
    "--support-radius": "14",
    "--no-blur": "",
    "--no-crystal-depth": "",
    "--rays": "1",
    "--projector": "sheets",
    "--calibration": "50",
    "--uniformity": "flood.npy",
    "--dead-pixels": "dead.npy",
    "--keep-zeros": "",
    "--mu": "mu-per-cm.nii",
    "--ct": "ct.nii",
    "--mu-outline": "0.1",
    "--mu-unit": "1/mm with --mu mu.nii",
    "--scatter-windows": "2 3",
    "--scatter-files": "side/orbit-1.hs",
    "--window-widths": "20 30 with --scatter-windows 2",
    "--scatter-factor": "0.2 with --scatter-windows 2",
    "--scanner": "ring.toml",
    "--crystals": "crystals.csv",
    "--bins": "averaged",
    "--randoms": "none",
    "--start": "2",
    "--duration": "6",
    "--dead-time": "2e-5",
    "--delayeds": "weak.hs",
    "--frames": "2x5",
    "--normalisation": "norm.npz",
    "--blank": "blank-2.hs",
    "--transmission": "passed.hs with --blank blank.hs",
    "--lower-window": "weak.hs with --scatter-factor 0.5 --lower-window passed.hs",
    "--background-frame": "weak.hs",
    "--calibration-factor": "1.2",
    "--resolution": "30",
    "--algorithm": "ssrb",
    "--iterations": "2",
    "--subsets": "3",
    "--log-likelihood": "",
    "--prior": "quadratic",
    "--guide": "ct.nii",
    "--strength": "3",
    "--beta": "1e-3",
    "--tolerance": "0.5",
    "--initial": "a.nii",
    "--mrp": "0.3",
    "--post-filter": "20",
    "--metz": "20",
    "--metz-power": "3 with --metz 20",
    "--smooth": "20",
    "--filter": "ramp",
    "--cutoff": "0.5",
    "--checkpoint": "out/checkpoint.npz",
    "--quiet": "",
    "--json": "",
    "--mip": "",
    "--regions": "half.nii",
    "--mask": "half.nii",
    "--dicom": "pet",
    "--identifiers-from": "contours.dcm",
    "--assume-aligned": "",
    "--weight": "60",
    "--dose": "300",
    "--injected-at": "3h",
    "--measured-at": "1h",
    "--volume": "5",
    "--size": "20",
    "--counts": "1000",
    "--no-noise": "",
    "--seed": "1",
    "--distances": "30.2 31.6 29.1",
    "--span": "3",
    "--max-ring-difference": "1",
    "--mash": "4",
    "--no-tof": "",
    "--simulate-scatter": "with --mu mu-per-cm.nii",
    "--window-kev": f"300 650 with {SCATTER}",
    "--energy-resolution": f"0.4 with {SCATTER}",
    "--multiplicative": "blank-2.hs",
    "--normalisation-factors": "blank-2.hs",
    "--attenuation-factors": "blank-2.hs",
    "--additive": "weak.hs",
    "--background-counts": "weak.hs",
    "--save-corrections": "out/corrections",
    "--tof-resolution": "400",
    "--tof-mash": "3",
    "--arc-correct": "",
    "--rod-radius": "100",
    "--cylinder-radius": "75",
    "--cylinder-centre": "3 2",
    "--cylinder-mu": "0.05",
    "--activity": "100",
    "--doubles": "scan-2/doubles.hs",
    "--triples": "scan-2/triples.hs",
    "--events": "scan-gammas-2.npy",
    "--beds": "7",
    "--isotopes": "F-18 Sc-44m",
    "--no-pure-tracer": "",
    "--chance-triples": "0.01",
    "--norm-doubles": "cylinder-2/doubles.hs",
    "--norm-triples": "cylinder-2/triples.hs",
    "--norm-events": "cylinder-gammas-2.npy",
    "--detectors": "norm.npz",
    "--decay-series": "rates.csv with --decay-isotope Sc-44m",
    "--decay-isotope": "Zr-89 with --decay-series rates.csv --decay-isotope Sc-44m",
    "--gamma-threshold": "900",
    "--gamma-window": "800 1100 without --gamma-threshold",
    "--time-window": "8",
    "--inclusive-doubles": "",
    "--rate-index": "triples with --decay-series rates.csv --decay-isotope Sc-44m",
    "--column": "second",
    "--blood-decay": "corrected",
    "--blood-unit": "nCi/mL",
    "--time-unit": "ms",
    "--background": "50",
    "--dispersion": "3",
    "--delay": "2",
    "--order": "oxygen-water or water-oxygen",
    "--second-at": "200",
    "--inhalation": "30",
    "--fit-interval": "130 170 with --method linear",
    "--k": "0.1",
    "--recirculation-delay": "10",
    "--plasma": "water-oxygen-plasma.csv",
    "--plasma-ratio": "0.8 with --plasma water-oxygen-plasma.csv",
    "--blood": "oxygen.csv or water.csv",
    "--image-unit": "nCi/mL",
    "--oxygen-content": "0.15",
    "--report": "out/a.html",
    "--at": "20 -20 15",
    "--subject": "b",
    "--realign": "",
    "--cbf": "cbf-2.nii",
    "--cbv": "0.02",
    "--co-scan": f"co-2-scan.nii with {CO} without --cbv",
    "--co-blood": f"co-2.csv with {CO} without --cbv",
    "--water-seconds": "50",
    "--oxygen-seconds": "100",
    "--end": "70",
    "--density": "1",
    "--partition": "0.9",
    "--haematocrit-ratio": "0.7",
    "--venous-fraction": "0.6",
    "--contrast": "rest-task",
    "--no-realign": "",
    "--cost": "mutual-information",
    "--template": "brain-2.nii",
    "--model": "scaled with --template brain-2.nii",
    "--global": "none",
    "--covariates": "score",
    "--seed-region": "half.nii with --covariates seed --seed-region labels.nii",
    "--level": "subjects",
    "--variance-smoothing": "20",
    "--variance-kernel": "spm with --variance-smoothing 20",
    "--threshold": "40",
    "--relative-threshold": "1",
    "--global-values": "spm",
    "--grand-mean": "20",
    "--covariate-method": "freedman-lane with --covariates score",
    "--two-sided": "",
    "--cluster-threshold": "2",
    "--cluster-p": "0.05",
    "--cluster-statistic": "mass with --cluster-threshold 1",
    "--tfce": "",
    "--alpha": "0.45",
    "--permutations": "40",
    "--reference": "brain-2.nii",
    "--markers": "3",
}
# Other values, for the paths that have these words.
OWN_VALUES = {
    "dual-isotope": {"--method": "image or joint", "--normalisation": "dual-2.npz"},
    "separate-input": {"--method": "linear"},
    "separate-input water.csv": {"--order": "oxygen"},
    "recon export": {"--scatter-windows": "2"},
    "stir.hs": {"--radius": "140"},
    "oxygen-maps": {"--method": "linear", "--algorithm": "basis or lookup"},
    **{
        name: {"--isotope": "F-18"}
        for name in ("sinograms.hs", "events.npy", "pet-normalisation", "transmission")
    },
    "--order water-oxygen": {"--end": "330"},
    "--order oxygen-water": {"--end": "330"},
    "transmission passed": {"--dead-time": "1e-7", "--duration": "12"},
    "pet-normalisation cylinder": {
        flag: f"{value} with --activity 50"
        for flag, value in {
            "--isotope": "F-18",
            "--start": 2,
            "--duration": 6,
            "--dead-time": 2e-5,
        }.items()
    },
    "sensitivity": {"--background": "0.5", "--study": "2"},
    "tuy": {"--geometry": "narrow.toml"},
    "calibrate": {"--geometry": "points-2.toml"},
    "simulate": {"--isotope": "Tc-99m with --view-seconds 5000"},
}
