"""The docs point at things that exist, and a constant's name means one thing."""

import ast
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for pattern in ("*.md", "docs/**/*.md", "models/*.md", "models/shipped/*.md", "features/*.md")
    for path in sorted(ROOT.glob(pattern))
]


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_relative_links_lead_to_a_file_and_a_heading():
    links = [
        (page, target)
        for page in PAGES
        for target in re.findall(r'(?:\]\(|src=")([^)":]+)[)"]', prose(page))
    ]
    broken = []
    for page, target in links:
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        if not path.exists() or (anchor and anchor not in anchors(path)):
            broken.append(f"{page.relative_to(ROOT)}: {target}")
    assert links
    assert not broken, "\n".join(broken)


def test_source_files_and_modules_that_the_docs_name_exist():
    files = [
        "/" + path.relative_to(ROOT).as_posix() + "/" * path.is_dir()
        for top in ("screening", "benchmarks", "tests")
        for path in (ROOT / top, *(ROOT / top).rglob("*"))
    ]
    folders = "|".join(p.name for p in (ROOT / "screening").iterdir() if p.is_dir())
    named = rf"[\w/]+\.py\b|\b(?:screening|benchmarks|tests|{folders})/(?:\w+/)*(?=`)"
    missing = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        modules = re.findall(r"-m ((?:screening|benchmarks)[\w.]*\w)", text)
        choices = [(f"/{name.lstrip('/')}",) for name in re.findall(named, text)]
        choices += [tuple(f"/{m.replace('.', '/')}{end}" for end in (".py", "/")) for m in modules]
        missing += [
            f"{page.relative_to(ROOT)}: {endings[0]}"
            for endings in choices
            if not any(file.endswith(endings) for file in files)
        ]
    assert not missing, "\n".join(missing)


def numeric_constants(path):
    """Yield the name and value of each number that a module defines at its top level."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if not isinstance(node, ast.Assign | ast.AnnAssign) or node.value is None:
            continue
        target = node.targets[0] if isinstance(node, ast.Assign) else node.target
        unpacked = isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)
        pairs = (
            zip(target.elts, node.value.elts, strict=True) if unpacked else [(target, node.value)]
        )
        for name, value in pairs:
            leaves = [n for n in ast.walk(value) if isinstance(n, ast.Constant | ast.Name)]
            if leaves and all(isinstance(getattr(n, "value", None), int | float) for n in leaves):
                yield ast.unparse(name).lstrip("_"), eval(ast.unparse(value))


def test_no_name_holds_different_numbers_in_different_modules():
    places = defaultdict(dict)
    for path in sorted((ROOT / "screening").rglob("*.py")):
        for name, value in numeric_constants(path):
            places[name][path.relative_to(ROOT).as_posix()] = value
    assert places["SHORTEST_EVENT_S"]
    clashes = [
        f"{name}: {found}"
        for name, found in places.items()
        if any(value != next(iter(found.values())) for value in found.values())
    ]
    assert not clashes, "\n".join(clashes)
