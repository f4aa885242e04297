"""The public names, and what an editor sees of them."""

import inspect
import re
import typing
from pathlib import Path

import jaxspec as js


def test_public_parameters_have_types():
    functions = [getattr(js.plot, name) for name in js.plot.__all__]
    for value in (getattr(js, name) for name in js.__all__):
        members = vars(value).items() if inspect.isclass(value) else [("", value)]
        functions += [member for name, member in members if name[:1] != "_" or name in ("__init__", "__call__")]
    signatures = [
        inspect.signature(inspect.unwrap(getattr(f, "method", f)))
        for f in functions
        if inspect.isfunction(getattr(f, "method", f))
    ]
    annotations = [p.annotation for signature in signatures for p in signature.parameters.values() if p.name != "self"]
    assert len(annotations) > 200
    assert not [entry for entry in annotations if entry in (typing.Any, "Any", inspect.Parameter.empty)]


def test_public_functions_say_what_they_take_and_return():
    functions = [getattr(js, name) for name in js.__all__] + [getattr(js.plot, name) for name in js.plot.__all__]
    for function in filter(inspect.isfunction, functions):
        signature = inspect.signature(function)
        assert all(f"{name}: " in function.__doc__ for name in signature.parameters), function
        assert "Returns:" in function.__doc__ or signature.return_annotation is None, function


def test_the_reference_promises_no_dotted_path():
    listed = re.findall(r"^::: (.*)", (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert {path.count(".") for path in listed} == {1}
