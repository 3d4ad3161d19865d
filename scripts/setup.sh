# Sourced by the other scripts: `setup EXTRAS` makes a virtual environment and puts it on the PATH.
# PYTHON picks the interpreter, and VENV the environment's folder.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Python compiles only the modules that are used, and keeps them. pip would compile them all.
unset PYTHONDONTWRITEBYTECODE

setup() {
  local venv=${VENV:-$root/.venv} python
  if [ ! -x "$venv/bin/pip" ]; then
    for python in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11} ""; do
      [ -n "$python" ] || { echo "jaxepi needs Python 3.11 or newer. Set PYTHON to its path." >&2; exit 1; }
      "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    "$python" -m venv "$venv"
  fi
  export PATH="$venv/bin:$PATH"
  local stamp="$venv/.installed-$1"
  if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing into $venv ..." >&2
    python -m pip install --quiet --disable-pip-version-check --no-compile --editable "$root${1:+[$1]}"
    cp "$root/pyproject.toml" "$stamp"
  fi
}
