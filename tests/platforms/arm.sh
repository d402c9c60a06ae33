#!/usr/bin/env bash
# `make test-arm`: the kernels on emulated ARM, against this processor's results.
# It needs Debian's qemu-user, and micromamba.
set -euo pipefail
cd "$(dirname "$0")/../.."
home=$PWD/.venv/arm

if [ ! "$home/installed" -nt pyproject.toml ]; then
    [ -d "$home" ] || micromamba create --quiet --yes --prefix "$home" --platform linux-aarch64 \
        --channel conda-forge python=3.12 sysroot_linux-aarch64=2.28
    .venv/bin/uv pip install --quiet --target "$home/lib/python3.12/site-packages" \
        --python-platform aarch64-manylinux_2_28 --python-version 3.12 --requirements pyproject.toml
    touch "$home/installed"
fi

.venv/bin/python -m tests.platforms.kernels save "$home/right.npz"
qemu-aarch64 -cpu neoverse-n1 -L "$home/aarch64-conda-linux-gnu/sysroot" "$home/bin/python3.12" \
    -u -m tests.platforms.kernels compare "$home/right.npz"
