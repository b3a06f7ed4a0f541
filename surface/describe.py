"""Prints one of the public interfaces, as sorted lines that each stand alone."""

import dataclasses
import html
import importlib
import inspect
import itertools
import json
import re
import subprocess
import sys
import tempfile
import typing
from collections.abc import Iterator
from pathlib import Path

TARGET = Path(__file__).resolve().parent.parent / "target"
CRATES = ["chainleaf_bwtree", "chainleaf_vectorindex", "chainleaf_docstore"]
STORAGE_ERROR = TARGET / "doc/chainleaf_lss/enum.Error.html"
# The compiler's other automatic traits come and go with its releases.
THREAD_SAFETY = re.compile(r"impl.* (Send|Sync) for ")

INPUT = "".join(json.dumps({"id": str(row), "embedding": [1, row]}) + "\n" for row in range(3))
SESSION = [
    "import db in.jsonl --skip-invalid --change-feed",
    "search db --like 1",
    "eval db --queries in.jsonl -k 1",
    "indexes db",
    "index db /embedding --default",
    "patch db 1 []",
    "delete db 2",
    "changes db",
    "text-index db /id",
    "search db --like 1 --text 1",
    "layout db packed",
    "change-feed db",
    "ttl db -1",
    "stats db",
    "text-index db /id --drop",
    "index db /other --dimensions 2",
    "index db /other --drop",
    "salvage db saved",
    "check db",
    "collections db",
    "repartition db 2",
    "backup db copy",
    "compact db",
    "rename db default old",
    "rename db old default",
    "drop db default",
]
CONTAINER = "/dbs/DB/colls/CONTAINER"
PATHS = [
    *("/", "/metrics", "/offers", "/offers/ID", "/dbs", "/dbs/DB", "/dbs/DB/colls", CONTAINER),
    *(f"{CONTAINER}/{rest}" for rest in ("docs", "docs/ID", "pkranges", "conflicts")),
    f"{CONTAINER}/operations/partitionkeydelete",
]
HEADERS = [
    "a-im: Incremental Feed",
    "x-ms-cosmos-is-batch-request: true",
    "x-ms-cosmos-is-query-plan-request: true",
    "x-ms-documentdb-is-upsert: true",
    "x-ms-documentdb-isquery: true",
]


def text_of(markup: str) -> str:
    markup = re.sub(r"<summary.*?</summary>|<a [^>]*tooltip.*?</a>", "", markup, flags=re.DOTALL)
    markup = re.sub(r"</?div[^>]*>", " ", markup)
    words = " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())
    return words.replace("( ", "(").replace(", )", ")")


def rust_item(page: Path) -> Iterator[str]:
    """An item's declaration, members and traits, from the page that rustdoc makes of it."""
    markup = page.read_text().split('id="blanket-implementations"')[0]
    own, _, automatic = markup.partition('id="synthetic-implementations"')
    inherent, _, traits = own.partition('id="trait-implementations"')

    def headers(part: str, levels: str) -> list[str]:
        found = re.findall(
            rf'<h[{levels}] class="code-header">(.*?)</h[{levels}]>', part, re.DOTALL
        )
        return [text_of(header) for header in found]

    for declaration in re.findall(r'<pre class="rust item-decl">(.*?)</pre>', own, re.DOTALL):
        name, _, members = text_of(declaration).partition(" {")
        yield name
        if name.startswith("pub trait"):
            yield from (f"requires {method}" for method in re.findall(r"fn (\w+)[^{;]*;", members))
    for field in re.findall(
        r'id="(structfield|variant)\.([^"]*)"[^>]*>.*?<(?:code|h3)(.*?)</(?:code|h3)>',
        inherent,
        re.DOTALL,
    ):
        yield f"{field[0]} {field[1].partition('.')[0]}: {text_of('<' + field[2])}"
    yield from headers(inherent, "4")
    yield from (line for line in headers(traits, "3") if "StructuralPartialEq" not in line)
    yield from filter(THREAD_SAFETY.match, headers(automatic, "3"))


def rust() -> Iterator[str]:
    pages = [STORAGE_ERROR]
    for crate in CRATES:
        folder = TARGET / "doc" / crate
        names = re.findall(r'<li><a href="(\w+\.\w+\.html)"', (folder / "all.html").read_text())
        pages += [folder / name for name in names]
        for export in re.findall(
            r"<code>(pub use .*?)</code>", (folder / "index.html").read_text()
        ):
            yield f"{crate}: {text_of(export)}"
    for page in pages:
        item = f"{page.parent.name}::{page.name.split('.')[1]}"
        yield from (f"{item}: {line}" for line in rust_item(page))


def python_function(name: str, function: typing.Callable[..., object]) -> Iterator[str]:
    signature = inspect.signature(function)
    yield name
    for position, parameter in enumerate(signature.parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.kind is parameter.KEYWORD_ONLY:
            yield f"{name}(*, {parameter.name}{default})"
        elif parameter.kind is parameter.VAR_KEYWORD:
            for keywords in typing.get_args(parameter.annotation):
                yield from (f"{name}(*, {key})" for key in getattr(keywords, "__annotations__", ()))
        elif parameter.name != "self":
            yield f"{name}({position}: {parameter.name}{default})"


def python_class(name: str, kind: type) -> Iterator[str]:
    exported = importlib.import_module("chainleaf").__all__
    for base in kind.__mro__[1:]:
        if not re.match(r"chainleaf\b.*\._", base.__module__) or base.__name__ in exported:
            yield f"{name} is a {base.__name__}"
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    attributes = (
        own
        for base in kind.__mro__
        if base.__module__.startswith("chainleaf")
        for own in inspect.get_annotations(base)
    )
    yield from (f"{name}.{own}" for own in attributes if own[0] != "_")
    if name.endswith("VectorStore"):
        yield from python_function(f"{name}.__init__", vars(kind)["__init__"])
    for member, value in inspect.getmembers(kind):
        if isinstance(value, property):
            yield f"{name}.{member}"
        elif (
            inspect.isfunction(value)
            and value.__module__.startswith("chainleaf")
            and not re.match(r"_[a-z]|__(init|repr|reduce|replace)__", member)
        ):
            yield from python_function(f"{name}.{member}", value)


def python() -> Iterator[str]:
    for suffix in ["", ".aio", ".dask", ".langchain", ".llama_index"]:
        module = importlib.import_module(f"chainleaf{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            describe = python_class if inspect.isclass(value) else python_function
            yield from describe(f"{module.__name__}.{name}", value)


def fields(value: object, path: str) -> Iterator[str]:
    yield path
    if isinstance(value, list):
        yield from (line for item in value for line in fields(item, f"{path}[]"))
    elif isinstance(value, dict) and not path.endswith(".document"):
        yield from (line for key, item in value.items() for line in fields(item, f"{path}.{key}"))


def cli() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:

        def run(line: str) -> str:
            command = [str(TARGET / "debug/chainleaf"), *line.split()]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
            return done.stdout

        listed = run("-h").split("Commands:")[1].split("\n\n")[0]
        for command in set(re.findall(r"^  (\w[\w-]*)", listed, re.MULTILINE)) - {"help"}:
            arguments = r"^ {2,6}((?:-\w|--[\w-]+|[<\[][A-Z_]+[>\]])\S*(?: \S+)*?)(?:  |$)"
            for argument in re.findall(arguments, run(f"{command} -h"), re.MULTILINE):
                yield f"{command} {argument}"
                # What can be given many times can be given once.
                yield f"{command} {argument.removesuffix('...')}"
        Path(folder, "in.jsonl").write_text(INPUT)
        for line in SESSION:
            for printed in run(f"{line} --json").splitlines():
                yield from fields(json.loads(printed), f"{line.split()[0]} prints $")


def routes() -> Iterator[str]:
    """Sends every request to a server on 127.0.0.1, whose metrics tell what it took each for."""
    sys.path.append(str(TARGET.parent / "server/tests"))
    serving = importlib.import_module("serving")
    with tempfile.TemporaryDirectory() as folder, serving.Server(folder) as server:

        def scrape() -> set[str]:
            lines = server.send("GET", "/metrics").text.splitlines()
            return {line for line in lines if line.startswith("chainleaf_")}

        def operation(method: str, path: str, header: str = "") -> str:
            before = scrape()
            server.send(method, path, b"", dict([header.split(": ")] if header else []))
            changed = "\n".join(scrape() - before)
            names: set[str] = set(re.findall(r'requests_total{operation="(\w+)"', changed))
            return min(names - {"read_metrics"} or names)

        for method, path in itertools.product(["GET", "POST", "PUT", "PATCH", "DELETE"], PATHS):
            if (plain := operation(method, path)) != "unknown":
                yield f"route {method} {path} is {plain}"
            for header in HEADERS:
                if (other := operation(method, path, header)) not in (plain, "unknown"):
                    yield f"route {method} {path} with {header} is {other}"
        yield from fields(server.send("GET", "/health").json, "route GET /health answers $")
        for name, labels in re.findall(r"^(\w+)({.*})? ", "\n".join(scrape()), re.MULTILINE):
            yield f"series {name}"
            yield from (f"series {name} has {label}" for label in re.findall(r'(\w+)="', labels))


def http() -> Iterator[str]:
    """The server's routes, its operations and its metrics. Only nodes use the route `/replica`."""
    yield from routes()
    source = TARGET.parent / "server/src"
    described = (source / "protocol/route.rs").read_text()
    for name, only_reads in re.findall(r'\("(\w+)", (true|false)\)', described):
        yield f"operation {name} {'reads' if only_reads == 'true' else 'writes'}"
    metrics = (source / "front/metrics.rs").read_text()
    yield from (f"metric chainleaf_{name}" for name in re.findall(r'"(\w+)",\s+"[A-Z]', metrics))


if __name__ == "__main__":
    interfaces = {"rust": rust, "python": python, "cli": cli, "http": http}
    print("\n".join(sorted(set(interfaces[sys.argv[1]]()))))
