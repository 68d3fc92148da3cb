"""Every name, parameter, attribute and flag of every release is still there. The other tests put them to use."""

import json
import re
from functools import cache

import pytest
from release.interface import found, instances, parameters
from release.releases import COMMITS, HERE
from release.user import tool

import const

RECORDED = {release: json.loads((HERE / release / "interface.json").read_text()) for release in COMMITS}


def recorded(part):
    return [
        pytest.param(name, words, id=f"{release}-{name}")
        for release in COMMITS
        for name, words in RECORDED[release][part].items()
    ]


@pytest.fixture(scope="module")
def values():
    return instances()


def calls(spelled):
    """What a caller may rely on: the parameters that it may pass by position, by name, and leave out."""
    by_position, by_name, defaults, is_positional = [], set(), {}, True
    for word in filter(None, spelled.split(", ")):
        name, _, default = word.partition("=")
        if name == "/":
            by_name.clear()
        elif name.startswith("**"):
            by_name.add("**")
        elif name.startswith("*"):
            by_position, is_positional = by_position + ["*"] * (name != "*"), False
        else:
            by_position += [name] * is_positional
            by_name.add(name)
            defaults[name] = default
    return by_position, by_name, defaults


def assert_takes_the_same_calls(function, old):
    (positions, names, defaults), (positions_now, names_now, defaults_now) = calls(old), calls(parameters(function))
    assert positions_now[: len(positions)] == positions
    assert names <= names_now
    assert {name: defaults_now[name] for name in defaults if defaults[name]} == {k: v for k, v in defaults.items() if v}
    assert [name for name in defaults_now if name not in defaults and not defaults_now[name]] == []


@pytest.mark.parametrize(("name", "old"), recorded("functions"))
def test_a_function(name, old):
    module, _, own = name.rpartition(".")
    if module:
        pytest.importorskip("distributed")
    assert own in (found(module) if module else const).__all__
    assert_takes_the_same_calls(found(name), old)


@pytest.mark.parametrize(("name", "old"), recorded("methods"))
def test_a_method(name, old, values):
    kind, method = name.split(".")
    assert_takes_the_same_calls(getattr(values[kind], method), old)


@pytest.mark.parametrize(("kind", "names"), recorded("attributes"))
def test_the_attributes(kind, names, values):
    assert [name for name in names.split(", ") if not hasattr(values[kind], name)] == []


@cache
def help_of(name):
    return re.sub(r"(?<=\w)-\n +", "-", tool(name, "-h").stdout)


@pytest.mark.parametrize(("name", "words"), recorded("tools"))
def test_the_help_of_a_tool(name, words):
    assert name in help_of(name)
    assert set(words.split(", ")) - set(re.findall(r"[\w-]+", help_of(name))) == set()
