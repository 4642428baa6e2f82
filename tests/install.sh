#!/usr/bin/env bash
# Install the committed tree into a clean environment outside the checkout, and run the demo there.
# Usage: [PYTHON=...] tests/install.sh [wheel] [sdist] [git] [no-compiler]   (default: all four)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$root" source
"${PYTHON:-python3}" -m venv environment
PATH=$work/environment/bin:$PATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_COMPILE=0 # pip reads 0 as "do not compile"
pip install build

[ $# -gt 0 ] || set -- wheel sdist git no-compiler
for route in "$@"; do
  expected=native
  case $route in
    wheel) python -m build --quiet --outdir wheel source; pip install wheel/*.whl ;;
    sdist) python -m build --quiet --sdist --outdir sdist source; pip install sdist/*.tar.gz ;;
    git) pip install "git+file://$root" ;;
    no-compiler) expected=portable; CC=missing CXX=missing pip install ./source ;;
    *) echo "unknown route $route" >&2 && exit 2 ;;
  esac
  python - "$expected" <<'CHECK'
import importlib.resources, sys, jaxwowa
assert jaxwowa.backend() == sys.argv[1], f"the back end is {jaxwowa.backend()}"
assert (importlib.resources.files(jaxwowa) / "py.typed").is_file()
CHECK
  jaxwowa demo
  pip uninstall --yes jaxwowa
  echo "Installed by $route: the demo runs on the $expected back end."
done
