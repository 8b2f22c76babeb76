"""Every demo runs at a small size, and prints and writes what the manual says."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from problems import DETERMINISTIC, REFERENCES

import dolfinx_sparsectl as sc

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = sorted(
    {path.stem for path in (ROOT / "demos").glob("*.py")}
    - {"by_hand", "common", "drawing", "office_model", "plate_loop", "wake_model"}
)
# The error of square_coarse.msh, whose cells are about those of 20 × 20 squares.
COARSE = 0.06


@pytest.fixture
def demo(comm, folder, monkeypatch, capsys):
    """Run a demo in `folder`, and return on every rank what it printed."""
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.chdir(folder)

    def run(name, options="", mesh=None):
        where = ["--mesh", str(ROOT / "meshes" / f"{mesh}_coarse.msh")] if mesh else []
        monkeypatch.setattr(sys, "argv", [name, *where, *options.split()])
        runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        first, *others = comm.allgather(capsys.readouterr().out)
        assert not any(others)
        return first

    return run


def rows(text, label):
    """The numbers on each line that starts with `label`."""
    lines = re.findall(rf"^ *{re.escape(label)}  (.*)$", text, re.MULTILINE)
    assert lines, f"No line starts with {label!r} in:\n{text}"
    return [[float(x) for x in re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", line)] for line in lines]


def is_colourful(path):
    pixels = imread(path)[..., :3]
    return np.mean(np.ptp(pixels, axis=2) > 0.1) > 0.002


def test_the_gallery_lists_every_demo():
    page = (ROOT / "docs/demos.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| \[`(\w+)\.py`\]", page, flags=re.MULTILINE)) == SCRIPTS


@pytest.mark.parametrize("name", SCRIPTS)
def test_help(demo, name, capsys, folder):
    with pytest.raises(SystemExit) as stop:
        demo(name, "--help")
    assert stop.value.code == 0
    assert "--output" in capsys.readouterr().out
    assert not any(folder.iterdir())


def test_helmholtz_finds_four_stripes_on_its_own_mesh(demo, comm, folder):
    text = demo("helmholtz")
    objective = rows(text, "objective")[0][0]
    assert objective == pytest.approx(REFERENCES[3].objective, rel=1e-2)
    assert rows(text, "coverage")[0][0] == pytest.approx(100 * REFERENCES[3].coverage, abs=1)
    assert rows(text, "devices")[0][0] == 4
    assert rows(text, "relative gap")[0][0] <= 1e-8
    assert is_colourful(folder / "output/helmholtz.png")
    assert sc.load(folder / "output/helmholtz", comm).objective == pytest.approx(objective)


def test_poisson_boundary_beats_the_deterministic_control(demo, folder):
    text = demo("poisson_boundary", "--output some/where", "square")
    expected = [REFERENCES[1].objective, DETERMINISTIC.objective]
    assert [row[0] for row in rows(text, "objective")] == pytest.approx(expected, rel=COARSE)
    assert rows(text, "devices")[1][0] == 4
    assert is_colourful(folder / "some/where/poisson_boundary.png")


def test_poisson_source(demo, folder):
    text = demo("poisson_source", mesh="square")
    assert rows(text, "objective")[0][0] == pytest.approx(REFERENCES[2].objective, rel=COARSE)
    assert is_colourful(folder / "output/poisson_source.png")


def test_office_beats_evenly_spread_heaters_of_the_same_area(demo, comm, folder):
    text = demo("office", "--alpha 1e-2 --coverage 0.3 --heaters 4 --thermometers 2", "office")
    free_floor = 6 * 5 - 1.2 * 1 - 2 * 1.6 * 0.8 - 2.2 * 0.9
    area, _, _, cost = rows(text, "placed")[0]
    assert 0.99 * 0.3 * free_floor <= area <= 0.3 * free_floor + 1e-3
    assert rows(text, "lower bound")[1][0] <= cost <= rows(text, "solve, refitted")[0][3]
    for rival in ("grid of 4 × 3", "grid of 7 × 6", "strip at the façade"):
        their_area, _, _, their_cost = rows(text, rival)[0]
        assert area <= their_area <= 1.03 * area
        assert cost < their_cost
    law = sc.load(folder / "output/office_hardware", comm)
    assert (len(law.devices), len(law.sensors)) == (4, 2)
    with pytest.warns(UserWarning, match="standard deviations"):
        assert law.dials(readings=[-50, -50]).max() == 500
    assert sc.load(folder / "output/office_controller", comm).controller().period == 60
    assert is_colourful(folder / "output/office_run.png")
    assert is_colourful(folder / "output/office.png")
    assert is_colourful(folder / "output/office_area.png")


def test_the_heating_only_heats(demo, folder):
    text = demo("heat_only", "--alpha 1e-5 --coverage 0.2 --watts 400", "office")
    (free, coldest, _), (bounded, *ends) = (
        rows(text, f"{n} bounds")[0] for n in ("without", "with")
    )
    assert free < bounded
    assert coldest < 0
    assert ends == [0, 400]
    assert is_colourful(folder / "output/heat_only.png")


def test_stokes_is_steadied_and_conserves_mass(demo, folder):
    text = demo("stokes", "--size 10")
    objective, uncontrolled = rows(text, "objective")[0]
    assert objective < uncontrolled / 10
    assert rows(text, "outflow")[0][0] == pytest.approx(2 / 3, abs=1e-5)
    assert is_colourful(folder / "output/stokes.png")


def test_the_room_gets_quiet(demo, comm, folder):
    text = demo("room", "--size 4 --frequency 60 --loudspeakers 2 --microphones 3")
    assert rows(text, "quieter by")[0][0] > 10
    law = sc.load(folder / "output/room", comm)
    points = np.vstack([law.sensors, [device.centre for device in law.devices]])
    assert len(points) == 5
    assert np.all(np.any(abs(points - (3.25, 2.5)) > (0.75, 0.5), axis=1))
    assert is_colourful(folder / "output/room.png")


def test_dampers_for_the_band_beat_those_for_its_middle(demo, comm, folder):
    # A node of the coarse frame holds so much of the slabs that a budget of 5% is missed.
    text = demo(
        "dampers", "--frequencies 15 35 55 --coverage 0.2 --alpha 1e-4 --dampers 1", "frame"
    )
    band, middle = rows(text, "the band")[0], rows(text, "35 Hz")[0]
    assert 19 <= band[0] <= 20
    assert 19 <= middle[0] <= 20
    assert band[3] < middle[3]
    assert max(band[1], middle[1]) < rows(text, "no dampers")[0][1]
    # The table solves each frequency alone, and the saved law comes from all of them at once.
    assert sc.load(folder / "output/dampers", comm).objective == pytest.approx(band[3], rel=1e-3)
    assert is_colourful(folder / "output/dampers.png")
    active = sc.load(folder / "output/dampers_controller", comm)
    assert active.objective < 0.9 * active.uncontrolled_objective
    assert active.controller().step(np.zeros((2, 3))).shape == (1, 3)


def test_ginzburg_landau_comes_near_the_published_row_on_a_coarse_mesh(demo):
    text = demo("ginzburg_landau", "--growth 0.41 --cells 100 --loads 24")
    (actuator, sensor, norm), published = (
        rows(text, f"0.41{n:>11}")[0] for n in ("found", "published")
    )
    # The cells are 0.5 long, and so few loads lack a tenth of the norm.
    assert (actuator, sensor) == pytest.approx(published[:2], abs=0.5)
    assert norm == pytest.approx(published[2], rel=0.15)


def test_paper(demo, folder):
    text = demo("paper", "--sizes 12 16 --size 16 --randomized")
    assert rows(text, "1")[1][:2] == pytest.approx([16, (1.25 * np.pi**2) ** -2], rel=0.03)
    assert rows(text, "or-IRLS")[0][2] < rows(text, "IRLS")[0][2]
    for label in ("3 CG steps", "ε = 1e-8", "n = 12", "n = 16"):
        iterations, _, gradient, _ = rows(text, label)[0]
        assert iterations <= 55
        assert gradient <= 1e-6
    assert rows(text, "default")[0][1] < rows(text, "3 CG steps")[0][1]
    assert len(re.findall(r"NIRLS +converged", text)) == 3
    assert np.all(np.diff(np.array(rows(text, "variance left out by modes"))[:, 1::2]) <= 1e-12)
    limits = {f"Problem {k}": r for k, r in REFERENCES.items()}
    for label, limit in (limits | {"Problem 1, deterministic": DETERMINISTIC}).items():
        (_, coarse, *_), (_, fine, error, coverage, excess, gap, order) = rows(text, label)
        errors = np.array([coarse, fine]) / limit.objective - 1
        assert 0 < errors[1] < 0.1
        assert error == pytest.approx(errors[1], rel=0.01)
        assert order == pytest.approx(np.log(errors[0] / errors[1]) / np.log(16 / 12), abs=0.01)
        assert coverage - excess == pytest.approx(limit.coverage, abs=2e-4)
        assert gap <= 1e-8
    assert is_colourful(folder / "output/spectra.png")
    assert is_colourful(folder / "output/convergence.png")


def test_the_wake_sheds_near_the_published_frequency_unless_it_is_held(demo, folder):
    with pytest.warns(UserWarning, match="overcome the limits"):
        text = demo("wake", "--forces 1 --probes 2 --time 22 --shares 0.3", "cylinder")
    # Schäfer and Turek's benchmark 2D-2 has 0.295 to 0.305. This channel is coarse and cut short.
    assert rows(text, "Strouhal number")[0][0] == pytest.approx(0.3, rel=0.1)
    _, first, free, _ = rows(text, "no control")[0]
    _, same, held, dial = rows(text, "held")[0]
    assert same == first
    assert held < first / 3 < first < free / 3
    assert dial <= 1
    # Near the steady flow, the nonlinear run must show what the linear theory predicts.
    assert 0.5 < held / rows(text, "the design expects")[0][0] < 2
    assert is_colourful(folder / "output/wake.png")


def test_the_c_of_the_hot_plate_does_in_a_plain_loop_what_simulate_shows(demo, folder):
    text = demo("hot_plate", "--cells 7 --steps 15 --period 5 --heaters 4")
    simulated = rows(text, "aged, by simulate")[0][0]
    assert rows(text, "aged, by the C in a plain loop")[0][0] == pytest.approx(simulated, rel=0.02)
    assert is_colourful(folder / "output/hot_plate.png")


def test_the_schedule_warms_the_office_in_time(demo, folder):
    text = demo("warm_up", "--heaters 2 --thermometers 1 --steps 12 --mornings 2")
    assert (
        rows(text, "with the schedule")[0][0] < 0.9 * rows(text, "with the set-point alone")[0][0]
    )
    assert is_colourful(folder / "output/warm_up.png")
