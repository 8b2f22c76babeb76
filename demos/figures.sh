#!/usr/bin/env bash
# Redraw docs/images/ on one rank. The demos print the numbers that docs/ quotes.
# To redraw only some, name their demos: bash demos/figures.sh office dampers
set -euo pipefail
cd "$(dirname "$0")/.."

# `make figures` puts the right Python first on the path.
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
output=$(mktemp -d)
trap 'rm -rf "$output"' EXIT

[ $# -gt 0 ] || set -- plate hot_plate warm_up helmholtz poisson_boundary poisson_source office heat_only dampers stokes room wake paper running
mkdir -p docs/images
for demo in "$@"; do
    if [ "$demo" = running ]; then
        # This picture is that of the Python block in docs/running.md.
        sed -n '/^```python$/,/^```$/{/^```/!p;}' docs/running.md >"$output/running.py"
        (cd "$output" && "$python" running.py)
        mv "$output/bake.png" "$output/running.png"
    elif [ "$demo" = plate ]; then
        sed -n '/^```python$/,/^```$/{/^```/!p;}' README.md >"$output/plate.py"
        (cd "$output" && "$python" plate.py)
    else
        "$python" "demos/$demo.py" --output "$output"
    fi
done

# Large pictures get a palette of 256 colours, which keeps the repository small.
"$python" - "$output"/*.png <<'END'
import sys
from pathlib import Path

from PIL import Image

for path in map(Path, sys.argv[1:]):
    if path.stem in ("office_run", "warm_up_design"):  # The manual does not show them.
        continue
    image, target = Image.open(path).convert("RGB"), Path("docs/images") / path.name
    image.save(target, optimize=True)
    if target.stat().st_size > 150_000:
        image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(target, optimize=True)
END
