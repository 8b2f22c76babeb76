#!/usr/bin/env bash
# Look after .venv, or VENV, for the Makefile. An existing one is added to, never deleted.
#   venv.sh create            check the machine, find a Python and make .venv if there is none
#   venv.sh create-plain      the same for pure Python, which needs no compiler and runs anywhere
#   venv.sh install ARGS...   pip install ARGS..., repairing what an interrupted run left
set -euo pipefail
venv=${VENV:-.venv}

fail() {
    echo "error: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

check_machine() {
    local way_out="use the Docker image, or your own DOLFINx with DOLFINX=system (docs/installing.md)"
    local platform libc
    platform=$(uname -sm)
    [[ $platform == "Linux x86_64" ]] ||
        fail "the DOLFINx wheel needs Linux x86_64, not $platform: $way_out"
    libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || libc="another C library"
    [[ $libc =~ ^glibc\ 2\.([0-9]+) && ${BASH_REMATCH[1]} -ge 34 ]] ||
        fail "the DOLFINx wheel needs glibc 2.34 or later, not $libc: $way_out"
}

# Oldest first, since the lock is resolved for 3.12. pyenv's shims run only the selected version,
# and stop uv's search too, so both tools are asked for their folders instead.
candidates() {
    local pyenv_root uv_root name
    pyenv_root=$(pyenv root 2>/dev/null) || pyenv_root=${PYENV_ROOT:-~/.pyenv}
    uv_root=$(uv python dir 2>/dev/null) || uv_root=~/.local/share/uv/python
    for name in python3.12 python3.13 python3.14 python3 python; do
        type -aP "$name" || true
        printf '%s\n' "$pyenv_root"/versions/*/bin/"$name" "$uv_root"/*/bin/"$name"
    done
}

find_python() {
    local python
    if [[ -n ${PYTHON:-} ]]; then
        is_recent "$PYTHON" || fail "PYTHON=$PYTHON is not Python 3.12 or later: name one that is"
        echo "$PYTHON"
        return
    fi
    while read -r python; do
        if is_recent "$python"; then
            echo "$python"
            return
        fi
    done < <(candidates)
    fail "found no Python 3.12 or later: install one (uv python install 3.12), or pass PYTHON=/path/to/python"
}

# DOLFINx compiles each form at run time, with the compiler and the headers that Python names.
check_compiler() {
    local compiler headers
    read -r compiler _ <<<"${CC:-$("$1" -c 'import sysconfig as s; print(s.get_config_var("CC"))')}"
    command -v "$compiler" >/dev/null ||
        fail "found no C compiler ($compiler): install one (apt-get install gcc libc6-dev), or export CC"
    headers=$("$1" -c 'import sysconfig as s; print(s.get_path("include"))')
    [[ -f $headers/Python.h ]] ||
        fail "$1 has no Python.h: install its headers (apt-get install python3-dev)"
}

create() {
    local python=$venv/bin/python
    check_machine
    if [[ -e $python || -L $python ]]; then
        is_recent $python || fail "$venv has no working Python 3.12 or later: remove it and try again"
        check_compiler $python
        $python -m pip --version >/dev/null 2>&1 && return
        $python -m ensurepip >/dev/null 2>&1 || fail "$venv has no pip: remove it and try again"
    else
        python=$(find_python)
        check_compiler "$python"
        "$python" -c 'import ensurepip' 2>/dev/null ||
            fail "$python cannot make environments: apt-get install python3-venv"
        echo "Creating $venv with $python"
        "$python" -m venv "$venv"
    fi
}

create-plain() {
    check_machine() { :; }
    check_compiler() { :; }
    create
}

# pip takes a half-written package for an installed one, but writes INSTALLER after its files.
install() {
    local info
    for info in "$venv"/lib/python*/site-packages/*.dist-info; do
        [[ -f $info/INSTALLER ]] || rm -rf "$info"
    done
    echo "pip install $*"
    "$venv"/bin/python -m pip install --quiet --disable-pip-version-check "$@"
}

"$@"
