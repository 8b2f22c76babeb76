#!/usr/bin/env bash
# Regenerate the lock files from pyproject.toml. Versions that still fit are kept, unless the
# arguments, which go to `uv pip compile`, say otherwise: --upgrade, --upgrade-package NAME.
set -euo pipefail
cd "$(dirname "$0")/.."

lock() {
    uv pip compile --quiet --generate-hashes --only-binary :all: --no-annotate \
        --python-version 3.12 --python-platform x86_64-manylinux_2_34 \
        --custom-compile-command "make lock" "$@"
}

command -v uv >/dev/null || { echo "error: locking needs uv: pip install uv" >&2; exit 1; }

# With setuptools in the lock, building the project itself fetches nothing unpinned.
echo setuptools | lock pyproject.toml - --extra binary --extra test \
    --output-file docker/requirements.lock "$@"
lock pyproject.toml --extra lint --constraint docker/requirements.lock \
    --output-file .ci/lint.lock "$@"
lock --group docs --output-file .ci/docs.lock "$@"
# Only the pins of the other lock carry over, since the two wheels exclude each other.
printf '%s\n' setuptools pytest pytest-timeout | lock pyproject.toml - --extra complex \
    --constraint docker/requirements.lock --output-file .ci/complex.lock "$@"
