#!/usr/bin/env bash
# `make test-windows`: the tests on Windows CPython under Wine. Arguments go to pytest.
# It needs Debian's wine and wine64, and micromamba.
set -euo pipefail
cd "$(dirname "$0")/../.."
home=$PWD/.venv/windows

export WINEPREFIX=$home/prefix WINEDEBUG=-all
export WINEDLLOVERRIDES="mscoree,mshtml,winedbg.exe=;ucrtbase=n,b"
export WINEPATH="Z:$home/python;Z:$home/python/Library/bin"
export PYTHONPATH="Z:$PWD;Z:$PWD/tests/platforms/wine"

if [ ! "$home/installed" -nt pyproject.toml ]; then
    mkdir -p "$home"
    wineboot -i
    wine winecfg -v win10
    # Before Python 3.13, Dask reads a clock that Wine lacks.
    [ -d "$home/python" ] || micromamba create --quiet --yes --prefix "$home/python" \
        --platform win-64 --channel conda-forge python=3.13
    rm -f "$home/python/DLLs/_wmi.pyd" # it crashes Wine 8
    .venv/bin/uv pip install --quiet --target "$home/python/Lib/site-packages" --no-sources \
        --python-platform x86_64-pc-windows-msvc --python-version 3.13 \
        --editable . --requirements pyproject.toml \
        --extra grids --extra zgy --extra cluster --group windows
    touch "$home/installed"
fi

[ $# -gt 0 ] || set -- -n 2 --dist loadfile -m "windows or not (slow or posix)"
# Wine's console fails without a screen, so both ends are piped.
true | wine "$home/python/python.exe" -m pytest -p no:cacheprovider "$@" 2>&1 | cat
