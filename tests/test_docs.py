"""The README and the manual: their code runs, their links work, and no name is missing."""

import ast
import dataclasses
import doctest
import inspect
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.special

import dcmodel as dc
from dcmodel.formulation.options import Options
from dcmodel.results.active_records import Binding, Kink
from dcmodel.results.activity import Activity

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


class Example(NamedTuple):
    line: int
    code: str
    output: str | None


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page):
    """The Python blocks, each with the text block that directly follows it, if one does."""
    text = read(page)
    blocks = list(FENCE.finditer(text))
    for block, following in zip(blocks, [*blocks[1:], None], strict=False):
        if block[2] == "python":
            adjacent = following and not text[block.end() : following.start()].strip()
            output = following[3] if adjacent and following[2] == "text" else None
            yield Example(text.count("\n", 0, block.start(3)), textwrap.dedent(block[3]), output)


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def section(heading):
    """The reference's text from a heading to the next one of the same or a higher level."""
    level = heading.index(" ")
    rest = read("docs/reference.md").split(f"\n{heading}\n")[1]
    return re.split(rf"^#{{1,{level}}} ", rest, flags=re.MULTILINE)[0]


def names_in(text):
    """The names with which the code spans of a text begin."""
    return {re.match(r"\w*", span)[0] for span in re.findall(r"`([^`]+)`", text)}


def rows(text):
    """The cells of a table's rows, without its heading."""
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line[:1] == "|"][2:]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each([page for page in PAGES if any(examples(page))])
def test_code_runs_and_prints_what_is_shown(page, capsys, monkeypatch, tmp_path):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    try:
        for line, code, output in examples(page):
            # The blank lines make a traceback point at the page's own line.
            exec(compile("\n" * line + code, str(page), "exec"), names)
            printed = capsys.readouterr().out
            matches = output is None or doctest.OutputChecker().check_output(output, printed, flags)
            assert matches, f"{page.name}:{line} shows\n{output}but prints\n{printed}"
    finally:
        plt.close("all")


@each(PAGES)
def test_no_python_block_escapes(page):
    assert "```" not in prose(page)
    assert not {block[2] for block in FENCE.finditer(read(page))} & {"py", "python3", "pycon"}


@each(PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_readme_lists_every_page():
    unlisted = [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in read("README.md")]
    assert unlisted == ["index.md"]


def test_readme_has_the_test_command_of_ci():
    steps = re.search(r"^python3 -m venv \.venv\n.*?pytest$", read(".ci/run"), re.M | re.S)[0]
    assert " && ".join(steps.splitlines()) in read("README.md").splitlines()


def test_reference_names_everything_public():
    assert not set(dc.__all__) - names_in(read("docs/reference.md"))


FUNCTIONS = [name for name in dc.__all__ if inspect.isfunction(getattr(dc, name))]


def test_every_function_has_an_example():
    shown = {name: getattr(dc, name) for name in FUNCTIONS} | {"solve": dc.Problem.solve}
    assert not [name for name, function in shown.items() if ">>> " not in function.__doc__]


RESULTS = [dc.Result, dc.Record, dc.Certificate, dc.Verdict, dc.Bundle, dc.DCModel, dc.Snapshot]


@pytest.mark.parametrize("kind", [dc.Problem, dc.Oracle, Activity, Kink, Binding, *RESULTS])
def test_every_member_has_a_docstring(kind):
    """The reference leaves out any that has none."""
    body, bare = ast.parse(inspect.getsource(kind)).body[0].body, []
    for node, following in zip(body, [*body[1:], None], strict=True):
        if isinstance(node, ast.FunctionDef) and not ast.get_docstring(node):
            bare.append(node.name)
        if isinstance(node, ast.AnnAssign) and not isinstance(following, ast.Expr):
            bare.append(node.target.id)
    assert not [name for name in bare if name[0] != "_"]


def test_solve_describes_every_option_with_its_default():
    parts = re.split(r"^    (\w+): ", inspect.getdoc(dc.Problem.solve), flags=re.MULTILINE)
    shown = dict(zip(parts[1::2], parts[2::2], strict=True))
    defaults = {field.name: field.default for field in dataclasses.fields(Options)}
    assert shown.keys() == {"x0", *defaults}
    assert all(str(value) in shown[name] for name, value in defaults.items() if value is not None)


def test_gallery_has_every_example_with_its_title_and_formula():
    listed = dict(re.findall(r"\[(.*)\]\(\.\./(.*)\)", read("docs/gallery.md")))
    assert {ROOT / path for path in listed.values()} == set((ROOT / "examples").glob("*.py"))
    for title, path in listed.items():
        opening = ast.get_docstring(ast.parse(read(path)))
        assert opening.startswith(f"{title}\n===") and ".. math::" in opening


def test_numpy_functions_of_the_reference_take_expressions():
    point = np.array([[0.2, 0.7], [0.5, 0.4]])
    calls = {
        **dict.fromkeys(
            ["hypot", "logaddexp", "dot", "vdot", "inner", "outer", "append"], lambda f, x: f(x, x)
        ),
        **dict.fromkeys(
            ["delete", "roll", "repeat", "tile", "take", "expand_dims"], lambda f, x: f(x, 1)
        ),
        **dict.fromkeys(["split", "array_split"], lambda f, x: f(x, 2)[1]),
        **dict.fromkeys(["moveaxis", "swapaxes"], lambda f, x: f(x, 0, 1)),
        **dict.fromkeys(["concatenate", "column_stack", "block"], lambda f, x: f([x, x])),
        **dict.fromkeys(
            ["heaviside", "fmax", "fmin", "rel_entr", "kl_div", "tensordot", "kron"],
            lambda f, x: f(x, point.T),
        ),
        **dict.fromkeys(["convolve", "correlate"], lambda f, x: f(x[0], x[1])),
        **dict.fromkeys(["percentile", "pad"], lambda f, x: f(x, 1)),
        "eigvals": lambda f, x: abs(f(x)).max(),
        "einsum": lambda f, x: f("ij,jk", x, x),
        "gradient": lambda f, x: f(x)[0],
        "arccosh": lambda f, x: f(x + 1),
        "svd": lambda f, x: f(x, compute_uv=False),
        "solve": lambda f, x: f(x, x[0]),
        "matrix_power": lambda f, x: f(x, 3),
        "multi_dot": lambda f, x: f([x, x.T, x]),
        "polyval": lambda f, x: f([1, 2, 3], x),
        "select": lambda f, x: f([x > 0.45], [x], 0.45),
        "take_along_axis": lambda f, x: f(x, np.array([[1, 0]]), 0),
        "broadcast_to": lambda f, x: f(x, (3, 2, 2)),
    }
    names = names_in(" ".join(row[1] for row in rows(section("## NumPy")))) - {"scipy"}
    assert names > calls.keys()
    for name in sorted(names):
        function = next(
            getattr(m, name) for m in (np.fft, np, np.linalg, scipy.special) if hasattr(m, name)
        )
        call = calls.get(name, lambda f, x: f(x))
        built = call(function, dc.Variable((2, 2), value=point))
        np.testing.assert_allclose(built.value, call(function, point), err_msg=name)
