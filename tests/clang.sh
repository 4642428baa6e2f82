#!/usr/bin/env bash
# Build the kernel with Clang, as an installation would, in a temporary copy. Then run the demo and
# the kernel's and the tape's tests, on each instruction set. Usage: [PYTHON=...] tests/clang.sh
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$("${PYTHON:-python}" -c "import sys; print(sys.executable)")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
mkdir "$copy/source"
cp -r "$root"/{jaxwowa,pyproject.toml,setup.py,MANIFEST.in,README.md} "$copy/source"
rm -f "$copy"/source/jaxwowa/_kernels/*.so
CC=clang CXX=clang++ "$python" -m pip install --quiet --disable-pip-version-check --no-deps \
  --target "$copy/built" "$copy/source"
cp -r "$root"/{tests,pyproject.toml} "$copy/built"
cd "$copy/built"

# The kernel is optional, so an installation succeeds without it.
if ! grep -qsa "clang version" jaxwowa/_kernels/_library.so; then
  echo "Clang did not build the kernel." >&2 && exit 1
fi
export JAXWOWA_BACKEND=native PYTHONPATH=$PWD
for simd in avx512 avx2 baseline; do
  JAXWOWA_SIMD=$simd "$python" -m jaxwowa demo >/dev/null
done
# test_native.py runs every path of the kernel, the tape included, on each instruction set.
"$python" -m pytest -q -k "not portable" tests/kernels \
  tests/solvers/test_smoothed.py::test_a_tape_takes_the_same_steps_as_numpy
echo "The kernel works when Clang builds it."
