"""Every release must open these saves in the folder `version_5`. Never write them again.

`affine`, `bounded` and `schedule` are from `designed` in `horizon/test_course_results.py`. Each was
saved on three ranks.
"""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from horizon.test_course_results import BETA, KINDS, Runs, design, stated, values
from results.specimens import data_folder, first_rank
from storage.test_damage import rewrite
from storage.test_storage import first_ranks

import dolfinx_sparsectl as sc

SAVES = Path(__file__).parent / "version_5"


@pytest.mark.parametrize("kind", KINDS)
def test_a_law_over_a_horizon_delivers_its_objective(comm, kind):
    law = sc.load(SAVES / kind, comm)
    dense = Runs(law, kind)
    assert law.objective == pytest.approx(dense.objective(BETA * (kind != "schedule")), rel=1e-6)
    planned = dense.controls.mean(axis=2) @ dense.dense.weights
    assert law.schedule.sum(axis=1) == pytest.approx(planned, abs=1e-5)
    assert law.evaluate(stated(comm, kind)).objective == pytest.approx(law.objective, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_save_opens_on_fewer_ranks(comm, folder, kind):
    result = design(kind)
    load = np.array([1.0, -0.5]) if kind == "affine" else lambda x: x[0] - x[1]
    expected = values(result.control(load, time=0.3))
    result.save(folder / "law")
    with first_ranks(comm, 2) as part:
        if part:
            law = sc.load(folder / "law", part)
            assert values(law.control(load, time=0.3)) == pytest.approx(expected, abs=1e-4)
            assert law.summary == result.summary
            assert law.summary["format_version"] == 5
            assert np.array_equal(law.schedule, result.schedule)


def test_the_manual_describes_the_affine_law(comm):
    data = data_folder(SAVES / "affine")
    names = ("functionals_0_0", "shared_0_coefficients", "controls_0")
    functionals, coefficients, controls = (np.load(data / f"{name}.npy") for name in names)
    gusts = np.array([1.0, -0.5])
    expected = controls @ np.append(0, coefficients[:, 1] @ np.append(1, gusts @ functionals))
    found = values(sc.load(SAVES / "affine", comm).control(gusts, time=0.3))
    assert np.sort(found[found != 0]) == pytest.approx(np.sort(expected.ravel()))


def _without_theta(summary):
    del summary["parameters"]["theta"]


@pytest.mark.parametrize(
    ("kind", "name", "change", "cause"),
    [
        ("schedule", "shared_0_hessian.npy", np.negative, "not positive definite"),
        ("schedule", "shared_0_limits.npy", np.negative, "the limits leave no dials"),
        ("schedule", "shared_0_loads.npy", lambda a: a * np.nan, "shared_0_loads"),
        ("affine", "shared_0_coefficients.npy", lambda a: a[1:], "shared_0_coefficients"),
        ("affine", "summary.json", lambda s: s["parameters"].update(steps=5), "does not fit"),
        ("affine", "summary.json", _without_theta, "theta"),
        ("bounded", "rows_0.npy", lambda a: a * [1, 1, -1, -1, 1], "the bounds do not fit"),
    ],
)
def test_damage_is_named(comm, folder, kind, name, change, cause):
    def spoil():
        shutil.copytree(SAVES / kind, folder / "law")
        rewrite(name, change)(folder / "law")

    first_rank(comm, spoil)
    with pytest.raises(sc.InputError, match=f"damaged.*{re.escape(cause)}"):
        sc.load(folder / "law", comm)
