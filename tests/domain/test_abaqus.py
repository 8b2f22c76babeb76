import pytest
from domain.checks import assert_facets_at, count, volume
from domain.writers import write_text

from dolfinx_sparsectl.domain import read_mesh

# Three cells in a row, with the areas 1, 2 and 4.
NODES = "*Node\n" + "".join(f"{1 + i}, {2 ** (i // 2) - 1}, {i % 2}\n" for i in range(8))
ELEMENTS = "*Element, type=CPS4\n1, 1, 3, 4, 2\n2, 3, 5, 6, 4\n3, 5, 7, 8, 6\n"


def test_the_part_and_the_assembly_keep_their_own_sets(comm, folder, noticed):
    deck = f"""*Part, name=Strip
{NODES}{ELEMENTS}*Elset, elset=Hot
1
*Elset, elset=Middle
2
*Nset, nset=End
1, 2
*Surface, name=Load
Hot, S4
*End Part
*Assembly, name=All
*Instance, name=S-1, part=Strip
*End Instance
*Elset, elset=HOT, instance=S-1
3
*Elset, elset=Pair
S-1.Hot, S-1.Middle
*Nset, nset=End, instance=S-1
7, 8
*Surface, name=Load
Hot, S2
*End Assembly
"""
    domain = read_mesh(write_text(comm, folder / "strip.inp", deck), comm)
    areas = [volume(domain, name) for name in ("S-1.Hot", "Middle", "HOT", "Pair")]
    assert areas == pytest.approx([1, 2, 4, 3])
    for name in ("End", "Load"):
        assert_facets_at(domain, f"S-1.{name}", 0)
        assert_facets_at(domain, name, 7)
    assert noticed("'S-1.Hot' the part's")


def test_a_node_set_with_the_name_of_an_element_set(comm, folder):
    deck = f"{NODES}{ELEMENTS}*Elset, elset=Clamp\n3\n*Nset, nset=Clamp\n7, 8\n"
    domain = read_mesh(write_text(comm, folder / "strip.inp", deck), comm)
    assert volume(domain, "Clamp") == pytest.approx(4)
    assert_facets_at(domain, "Clamp", 7)


@pytest.mark.parametrize("ending", ["", "*Elset, elset=All\n1\n"])
def test_spare_nodes(comm, folder, noticed, ending):
    deck = f"{NODES}*Element, type=CPS4\n1, 3, 5, 6, 4\n{ending}"
    assert volume(read_mesh(write_text(comm, folder / "strip.inp", deck), comm)) == pytest.approx(2)
    assert noticed("4 of its nodes are in no element")


@pytest.mark.parametrize("included", [False, True])
def test_no_line_break_at_the_end(comm, folder, noticed, included):
    path = write_text(comm, folder / "strip.inp", NODES + ELEMENTS.rstrip())
    if included:
        path = write_text(comm, folder / "job.inp", "*Include, input=strip.inp\n")
    domain = read_mesh(path, comm)
    assert (volume(domain), count(domain, domain.cells())) == pytest.approx((7, 3))
    assert noticed("strip.inp may be cut off")
