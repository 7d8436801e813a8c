"""Every public function, class and method says what each argument is, and what it returns."""

import inspect
import re

import pytest

import lightning_reliability as lr

# Lightning and torchmetrics document the methods that their base classes have.
INHERITED = {
    "ReliabilityMonitor": "Callback",
    "ReliabilityTraining": "Callback",
    "FailureProbability": "Metric",
}
# Users read these and do not build them, so their fields are under `Attributes`.
RESULTS = {"Estimate", "Certificate", "CriticalScale", "Record"}


def public():
    for name in lr.__all__:
        yield name, (owner := getattr(lr, name))
        bases = [x for x in getattr(owner, "__mro__", ()) if x.__name__ == INHERITED.get(name)]
        for member, value in vars(owner).items() if inspect.isclass(owner) else ():
            hook = any(hasattr(base, member) for base in bases) and member not in (
                "update",
                "compute",
            )
            if (
                member in documented_members(name)
                and not hook
                and inspect.isroutine(getattr(owner, member))
            ):
                yield f"{name}.{member}", getattr(value, "__func__", value)


def documented_members(name):
    """The methods of a score are the package's own way to use it."""
    owner = getattr(lr, name)
    internal = "scores" in owner.__module__ or name in ("Status", "Record")
    return set() if internal else {each for each in vars(owner) if not each.startswith("_")}


def described(value, heading):
    """The names under a heading. A class may leave what it inherits to its base."""
    owners = [x for x in getattr(value, "__mro__", [value]) if "lightning_rel" in x.__module__]
    texts = (inspect.cleandoc(each.__doc__ or "") for each in owners)
    blocks = (
        x for text in texts for x in re.findall(rf"^{heading}:\n((?:    .*\n?)+)", text, re.M)
    )
    return {name for block in blocks for name in re.findall(r"^    (\w+):", block, re.M)}


@pytest.mark.parametrize(("name", "value"), [pytest.param(*each, id=each[0]) for each in public()])
def test_the_docstring_is_complete(name, value):
    assert inspect.getdoc(value)
    if name in ("Status", "ReliabilityWarning"):
        return
    signature = inspect.signature(value)
    wanted = set(signature.parameters) - {"self", "cls"}
    assert described(value, "Attributes" if name in RESULTS else "Args") >= wanted
    if not inspect.isclass(value) and signature.return_annotation not in (None, "None"):
        assert re.search(r"^Returns:\n    \S", inspect.getdoc(value), re.M)
