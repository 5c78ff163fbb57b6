"""Builds the manual as a site. The pages are plain Markdown, and are adapted as they are read."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

import dcmodel
from dcmodel.results import active_records, activity, history, snapshots

DOCS = Path(__file__).parent
ROOT, STAGED, GALLERY = DOCS.parent, DOCS / "_staged", "auto_examples"
HOMES = (dcmodel, activity, active_records, history, snapshots)
"""Where the names of the reference are found."""
UNMADE = (tuple, str, dcmodel.Constraint, dcmodel.Oracle)
LINK = re.compile(r"(?<!!)\[([^\]]+)\]\((?!https?:)([^)#]*)(#[^)]*)?\)")
NAMES = re.compile(r"(?<=\n\n)(?:`\w+`\s)+(?=\n|\Z)")
"""A paragraph of nothing but names."""


def stage_examples() -> dict[str, str]:
    """Copy the scripts into a folder for each field of the gallery. Returns each script's page.

    That is how sphinx-gallery groups them, and it keeps their pictures out of the sources.
    """
    shutil.rmtree(STAGED, ignore_errors=True)
    STAGED.mkdir()
    opening, *fields = (DOCS / "gallery.md").read_text(encoding="utf-8").split("\n## ")
    write_header(STAGED, opening.removeprefix("# ").replace("`", "``"), "=")
    pages = {}
    for field in fields:
        title = field.partition("\n")[0]
        (folder := STAGED / title.lower().replace(" ", "_")).mkdir()
        write_header(folder, title, "-")
        for _, path, _ in LINK.findall(field):
            script = Path(shutil.copy(DOCS / path, folder))
            pages[script.name] = f"{GALLERY}/{folder.name}/{script.stem}"
    return pages


def write_header(folder: Path, text: str, rule: str) -> None:
    title, _, rest = text.partition("\n")
    header = f"{title}\n{rule * len(title)}\n{rest}\n"
    (folder / "GALLERY_HEADER.rst").write_text(header, encoding="utf-8")


EXAMPLES = stage_examples()

project, release = "dcmodel", dcmodel.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = [STAGED.name, "gallery.md"]
myst_heading_anchors = 3
default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
html_theme, html_title = "furo", "dcmodel"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]
sphinx_gallery_conf = {
    "examples_dirs": STAGED.name,
    "gallery_dirs": GALLERY,
    "filename_pattern": r"\.py$",
    "subsection_order": [
        f"{STAGED.name}/{f}" for f in {p.split("/")[1]: 0 for p in EXAMPLES.values()}
    ],
    "within_subsection_order": "FileNameSortKey",
    "nested_sections": False,
    "abort_on_example_error": True,
    "thumbnail_size": (720, 360),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}


def target_on_site(path: Path) -> str | None:
    """The page that stands for a file, if there is one."""
    if path == ROOT / "README.md":
        return "index.md"
    if path in (ROOT / "examples", DOCS / "gallery.md"):
        return f"{GALLERY}/index.rst"
    if path.parent == ROOT / "examples" and path.name in EXAMPLES:
        return f"{EXAMPLES[path.name]}.rst"
    return path.name if path.parent == DOCS and path.suffix == ".md" else None


def relinked(text: str, folder: Path) -> str:
    """A link to a source file that the site lacks keeps only its words."""

    def link(found: re.Match[str]) -> str:
        words, path, anchor = found.groups("")
        target = path and target_on_site((folder / path).resolve())
        return words if target is None else f"[{words}]({target}{anchor})"

    return LINK.sub(link, text)


def docstring_entry(name: str) -> str:
    home = next(module for module in HOMES if hasattr(module, name))
    thing, address = getattr(home, name), f"{home.__name__}.{name}"
    if not isinstance(thing, type):
        return f".. autofunction:: {address}\n"
    # Users make none of the results themselves, so those show no arguments.
    made = not hasattr(thing, "__dataclass_fields__") and not issubclass(thing, UNMADE)
    inherited = "Expression, Operand, object, tuple, str, BaseException"
    options = f"   :members:\n   :inherited-members: {inherited}\n"
    if thing is dcmodel.Expression:
        options = "   :members: shape, ndim, size, value, to_sympy\n"
    return f".. autoclass:: {address}{'' if made else '()'}\n{options}"


def docstring_entries(paragraph: re.Match[str]) -> str:
    entries = map(docstring_entry, re.findall(r"\w+", paragraph[0]))
    return "```{eval-rst}\n.. currentmodule:: dcmodel\n\n" + "\n".join(entries) + "```\n"


def front_page() -> str:
    """The README, whose table of pages also orders the sidebar."""
    text = relinked((ROOT / "README.md").read_text(encoding="utf-8"), ROOT)
    pages = re.findall(r"^\| \[[^\]]+\]\(([^)]+)\.\w+\)", text, re.MULTILINE)
    return (
        text.replace("](docs/", "](") + "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"
    )


def adapt(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        app.env.note_dependency(ROOT / "README.md")
        source[0] = front_page()
    elif not page.startswith(GALLERY):
        source[0] = NAMES.sub(docstring_entries, relinked(source[0], DOCS))


def without_traps(app: Sphinx, *about: Any) -> tuple[str, str] | None:
    """Some signatures catch further arguments only to explain why they are wrong."""
    *_, signature, returned = about
    return signature and (
        re.sub(r", \*\*(misspelt|attributes)|(?<=\*)lengths", "", signature),
        returned,
    )


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML by themselves, where MathJax would be fetched from the network."""
    formula = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    writer.body.append(formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", adapt)
    app.connect("autodoc-process-signature", without_traps)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
