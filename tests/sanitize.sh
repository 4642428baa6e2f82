#!/usr/bin/env bash
# Build the kernel with the address and undefined-behaviour sanitizers, in a temporary copy, and
# exercise it on each instruction set. Needs Linux and GCC. Usage: [PYTHON=...] tests/sanitize.sh
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$("${PYTHON:-python}" -c "import sys; print(sys.executable)")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r "$root/jaxwowa" "$root/tests" "$copy"
cd "$copy"
rm -f jaxwowa/_kernels/*.so

headers=$("$python" -c "import jax; print(jax.ffi.include_dir())")
flags=(-std=c++17 -Og -g1 -fPIC -pthread -fvisibility=hidden -Wall -Wno-psabi -isystem "$headers"
  -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
printf '%s\n' jaxwowa/_kernels/cpp/*.cc | xargs -P "$(nproc)" -n 1 g++ "${flags[@]}" -c
g++ "${flags[@]}" -shared ./*.o -o jaxwowa/_kernels/_library.so

sanitized() {
  # Python itself never frees everything, so leaks are not reported.
  LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 JAXWOWA_BACKEND=native PYTHONPATH="$copy" "$@"
}
printf '%s\n' avx512 avx2 baseline |
  sanitized xargs -P "$(nproc)" -I {} env JAXWOWA_SIMD={} "$python" -m tests.kernels.exercise
echo "The kernel is clean under ASan and UBSan."
