#!/usr/bin/env bash
# Installs the wheel, the sdist and the last commit, each in a new environment outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

wheel=$(echo "$root"/dist/*.whl)
"${PYTHON:-python3}" -m zipfile -l "$wheel" | grep libgomp
sources=("file://$wheel" "file://$(echo "$root"/dist/*.tar.gz)" "git+file://localhost$root")
for source in "${sources[@]}"; do
    echo "== $source"
    rm -rf venv alone shared
    "${PYTHON:-python3}" -m venv venv
    venv/bin/pip install --quiet --no-compile "emitomo[mpi] @ $source"
    venv/bin/emitomo demo -o alone
    venv/bin/mpiexec -n 2 venv/bin/emitomo demo -o shared --quiet
    venv/bin/emitomo compare {alone,shared}/two-orbit.nii.gz --json | grep '"identical": true'
    venv/bin/emitomo recon alone/orbit-?.hs --geometry alone/scanner.toml --shape 24 --report -o a.nii
    [[ $source != *.tar.gz ]] || continue

    # Each extra's own tests, against this installation.
    extras="emitomo[activation,gate,petsird,torch] @ $source"
    venv/bin/pip install --quiet --no-compile "$extras" "${TORCH:-torch}" hypothesis pytest
    venv/bin/python -m pytest --quiet -p no:cacheprovider -m "not slow" \
        "$root"/tests/test_{gate,petsird,registration,torch}.py

    # PyTorch brings another OpenMP runtime. Either may be loaded first.
    for order in "torch, emitomo._kernels" "emitomo._kernels, torch"; do
        venv/bin/python - <<PYTHON
import $order, numpy, scipy.linalg
ones = torch.ones(500, 500)
assert (ones @ ones).mean() == 500 == scipy.linalg.norm(ones.numpy())
scan = emitomo.read_spect(["alone/orbit-1.hs", "alone/orbit-2.hs"], geometry="alone/scanner.toml")
grid = emitomo.Grid.centred(48, 1.3)
one, two = (emitomo.osem(scan, grid=grid, threads=n).data for n in (1, 2))
assert one.max() > 0 and numpy.array_equal(one, two) and (ones @ ones).mean() == 500
print("works beside PyTorch", torch.__version__)
PYTHON
    done
done
