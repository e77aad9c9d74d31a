"""The short help of emitomo recon."""

COMMON = {
    "data": {
        "projections": "a study's folder; or a file for each orbit, bed or PET frame",
        "--output": "the image: .nii, .nii.gz, .hv, .npy or .dcm, with a JSON record beside it",
        "--report": "also write an HTML page for checking the result; default: beside the image",
        "--geometry": "the geometry file of a pinhole camera",
        "--scanner": "the PET scanner, if the file does not say: mmr, mct, vision600, ecat953b, "
        "a TOML file or a header",
        "--isotope": "such as Tc-99m, if the files do not say; or your own, as "
        "Tb-149,4.12h,165:0.26",
        "--axes": "how the patient lay, such as HFS or LPI, whatever the files say",
    },
    "corrections": {
        "--ct": "a CT in Hounsfield units, for the attenuation",
        "--mu": "or an attenuation map, on any grid; repeat it to add another",
        "--collimator": "parallel holes by name, such as Siemens-ME; default: the header's, which "
        "none leaves out. With --detector, STIR's collimator file",
        "--calibration": "a SPECT head's sensitivity, one for each photopeak; or the file of "
        "'emitomo sensitivity'",
        "--simulate-scatter": "correct PET for scatter; it needs --ct or --mu",
    },
    "algorithm": {
        "--algorithm": "default: osem; map converges, and chooses its own settings",
        "--iterations": "default: 2; 20 for mlem and ems; map stops by itself",
        "--subsets": "default: 8, or fewer for few counts",
        "--strength": "of map's smoothing: 2 is smoother and 0.5 sharper; default: 1",
        "--post-filter": "smooth the result by a Gaussian of this FWHM",
    },
    "image": {
        "--like": "use this image's grid; by default it covers the field of view",
        "--shape": "voxels: one number, or x y z",
        "--voxel-size": "one number, or x y z",
    },
}

EXAMPLES = """\
examples:
  emitomo recon STUDY_FOLDER --calibration 9.5 --report -o out.dcm
  emitomo recon orbit-1.hs orbit-2.hs --geometry scanner.toml --algorithm map -o out.nii
  emitomo recon sinograms.hs --mu mu.nii --simulate-scatter --iterations 3 -o out.nii
"""
