# Sourced by the other scripts: makes .venv in the checkout, or brings it up to date, and puts it on the PATH.
# The argument is what to install, such as . or .[dev]. PYTHON chooses the interpreter, and VENV another folder.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${VENV:-$root/.venv}
stamp=$venv/installed-$(printf %s "$1" | cat - "$root/pyproject.toml" | cksum | cut -d' ' -f1)

if [ ! -e "$stamp" ]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "fbmreg needs Python 3.11 or later; set PYTHON to such an interpreter" >&2
        exit 1
    fi
    echo "Installing fbmreg into $venv" >&2
    "$python" -m venv "$venv"
    (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --prefer-binary --editable "$1")
    touch "$stamp"
fi
export PATH=$venv/bin:$PATH
