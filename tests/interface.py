"""All that a program can count on, one fact a line. At a release, write its output to tests/data/interface.txt."""

import dataclasses
import inspect
import tempfile
from importlib import import_module
from pathlib import Path

import typer.main

from evenvoice import Config
from support import SAMPLE, Server, converse, encoded, read_sample

PACKAGES = ("evenvoice", "evenvoice.recognizers.hmm", "evenvoice.pipecat", "evenvoice.livekit", "evenvoice_client")
COMMANDS = {"evenvoice": "evenvoice.cli.main", "evenvoice-mic": "evenvoice_client.cli"}


def _arguments(name, function):
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({each.name})"
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) is argument {place}"
        if each.default is not each.empty:
            yield f"{name}({each.name}) is optional"


def names():
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            thing, name = getattr(package, name), f"{package.__name__}.{name}"
            yield from _arguments(name, thing) if inspect.isfunction(thing) else [name]
            if not inspect.isclass(thing):
                continue
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:] if issubclass(base, Exception))
            if dataclasses.is_dataclass(thing):
                yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
            for member, value in inspect.getmembers(thing):
                if inspect.isroutine(value) and not str(getattr(value, "__module__", "")).startswith("evenvoice"):
                    continue
                if member.endswith("__") and inspect.isfunction(value) and member not in ("__new__", "__post_init__"):
                    yield from _arguments(f"{name}.{member}", value) if member == "__init__" else [f"{name}.{member}"]
                elif not member.startswith("_"):
                    yield from (
                        _arguments(f"{name}.{member}", value) if inspect.isroutine(value) else [f"{name}.{member}"]
                    )
    yield from (f"Config().{name} is {value!r}" for name, value in dataclasses.asdict(Config()).items())


def _flags(name, command):
    for place, each in enumerate(command.params):
        if each.param_type_name == "argument":
            yield f"{name} argument {place}"
            continue
        for flag in each.opts + each.secondary_opts:
            yield f"{name} {flag}"
            yield from [f"{name} {flag} is optional"] * (not each.required)
        yield from [f"{name} ${each.envvar}"] * bool(each.envvar)
    for child, inner in getattr(command, "commands", {}).items():
        yield from _flags(f"{name} {child}", inner)


def flags():
    for name, module in COMMANDS.items():
        yield from _flags(name, typer.main.get_command(import_module(module).app))


def _fields(name, value):
    yield name
    if isinstance(value, dict) and not name.endswith(".state"):
        for key, inner in value.items():
            yield from _fields(f"{name}.{key}", inner)
    elif isinstance(value, list) and value:
        yield from _fields(f"{name}[]", value[0])


def routes(server):
    for path, methods in server.http.get("/openapi.json").json()["paths"].items():
        for method, operation in methods.items():
            name = f"{method.upper()} {path}"
            yield from (f"{name} gives {status}" for status in operation["responses"])
            for each in operation.get("parameters", []):
                yield f"{name}?{each['name']}"
                for schema in each["schema"].get("anyOf", [each["schema"]]):
                    yield from (f"{name}?{each['name']}={choice}" for choice in schema.get("enum", []))
    for path in ("/v1/info", "/healthz", "/readyz", "/nowhere"):
        yield from _fields(f"GET {path} json", server.http.get(path).json())
    for path in ("/v1/features", "/v1/transcribe", "/v1/features?warp=9"):
        yield from _fields(f"POST {path} json", server.http.post(path, content=SAMPLE.read_bytes()).json())
    lines = server.http.get("/metrics").text.splitlines()
    yield from (f"metric {line[7:]}" for line in lines if line.startswith("# TYPE") and "_created" not in line)


def messages(server):
    audio = encoded(read_sample())
    talks = {
        "/v1/stream?output=features&resume=true": [audio, {"type": "flush"}, {"type": "end"}],
        "/v1/stream?audio=true": [audio, {"type": "end"}],
        "/v1/stream?output=text": [audio[:60000], audio[60000:], {"type": "end"}],
        "/v1/stream?output=audio": [{"type": "state", "state": {}}],
        "/vosk?": [{"config": {"words": True}}, audio[:60000], audio[60000:], {"reset": 1}, {"eof": 1}],
        "/vosk?warp=9": [],
    }
    for url, sent in talks.items():
        path, query = url.split("?")
        heard = converse(server, sent, query, end=False, path=path)
        yield f"{url} closes with {heard.code}"
        yield from [f"{url} binary"] * bool(heard.binary)
        for message in heard.messages:
            yield from _fields(f"{url} {message.get('type', 'reply')}", message)


def facts(server):
    return {*names(), *flags(), *routes(server), *messages(server)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as running:
        print("\n".join(sorted(facts(running))))
