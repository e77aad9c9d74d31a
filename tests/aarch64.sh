#!/usr/bin/env bash
# Cross-compiles for aarch64, and runs the given tests under QEMU with Debian's Python for it.
# It needs Debian with qemu-user and gcc-aarch64-linux-gnu, and writes only in build/aarch64.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/aarch64
pip=(.venv/bin/python -m pip --quiet install --no-compile)

if [ ! -e "$work/ready" ]; then
    rm -rf "$work"
    mkdir -p "$work"/{lists,archives}/partial
    touch "$work/status"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
        -o Dir::State="$work" -o Dir::State::status="$work/status" -o Dir::Cache="$work")
    "${apt[@]}" update
    "${apt[@]}" install -y --download-only --no-install-recommends \
        python3 libpython3-dev libgomp1 libstdc++6
    for package in "$work"/archives/*.deb; do dpkg-deb --extract "$package" "$work/root"; done
    "${pip[@]}" --target "$work/tools" cmake cython
    version=$(readlink "$work/root/usr/bin/python3")
    "${pip[@]}" --target "$work/site" --only-binary :all: --python-version "${version#python}" \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
        hypothesis lazy-loader numpy pytest scipy
    touch "$work/ready"
fi

cat >"$work/python" <<SCRIPT
#!/bin/sh
exec qemu-aarch64 -L "$work/root" "$work/root/usr/bin/python3" "\$@"
SCRIPT
chmod +x "$work/python"
version=$(readlink "$work/root/usr/bin/python3")
export PYTHONPATH=$work/tools
cmake=(.venv/bin/python -m cmake)
"${cmake[@]}" -S . -B "$work/cmake" -DCMAKE_BUILD_TYPE=Release -DEMITOMO_WERROR=ON \
    -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
    -DCMAKE_C_COMPILER=aarch64-linux-gnu-gcc -DCMAKE_C_FLAGS="-idirafter $work/root/usr/include" \
    -DPython_EXECUTABLE="$work/python" -DPython_INCLUDE_DIR="$work/root/usr/include/$version" \
    -DCYTHON="$PWD/.venv/bin/python;-m;cython"
"${cmake[@]}" --build "$work/cmake" --parallel
cp -r python/emitomo "$work/site"
"${cmake[@]}" --install "$work/cmake" --prefix "$work/site"
PYTHONPATH=$work/site OPENBLAS_NUM_THREADS=1 "$work/python" -m pytest -k "not avx" "$@"
