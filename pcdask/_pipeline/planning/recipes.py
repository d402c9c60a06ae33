"""Follow each variable back to stored data, and fingerprint everything that goes into it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._engine.evaluate import Step
from pcdask._errors import PcdaskError, unknown
from pcdask._files.identity import fingerprint
from pcdask._pipeline.job import Request


@dataclass(frozen=True)
class Recipe:
    """A variable: stored already if it has no `step`, or else made from `source`."""

    name: str
    fingerprint: str
    units: str = ""
    step: Step | None = None
    source: "Recipe | None" = None

    @property
    def output(self) -> str:
        assert self.step
        return self.step.outputs[self.name]


@dataclass
class RecipeResolver:
    """Finds recipes. What is asked for wins over what is stored, and that over defaults."""

    requests: dict[str, Request]
    stored: Callable[[str], Recipe | None]
    known: Sequence[str]  # the names that are stored
    _found: dict[str, Recipe] = field(default_factory=dict)

    def wanted(self) -> list[Recipe]:
        return [self.recipe(name) for request in self.requests.values() for name in request.outputs]

    def recipe(self, name: str, trail: tuple[str, ...] = ()) -> Recipe:
        if name in trail:
            raise PcdaskError(
                f"{name} would be made from itself ({' from '.join((*trail, name))}). Change a "
                f"source, or write NAME={name}."
            )
        if name not in self._found:
            self._found[name] = self._make(name, (*trail, name))
        return self._found[name]

    def _make(self, name: str, trail: tuple[str, ...]) -> Recipe:
        request = next((r for r in self.requests.values() if name in r.outputs), None)
        if request is None and name in BY_OUTPUT:
            attribute = BY_OUTPUT[name]
            request = self.requests.get(attribute.name)
            if not (request and request.given) and (stored := self.stored(name)):
                return stored
            request = request or Request(attribute.name, attribute)
        if request is None:
            if not (stored := self.stored(name)):
                raise unknown("source", name, dict.fromkeys([*self.known, *BY_OUTPUT]))
            return stored
        output = request.outputs.get(name, name)
        options = request.options
        source = self.recipe(request.source, trail)
        units = source.units if request.attribute.outputs[output].units == "{input}" else ""
        step = Step(request.label, request.attribute, options, {name: output})
        return Recipe(name, chained(output, options, source.fingerprint), units, step, source)


def chained(output: str, options: Mapping[str, Any], source: str) -> str:
    """Options at their default are left out, so that adding one later changes no fingerprint."""
    parameters = BY_OUTPUT[output].parameters
    changed = {p.name: options[p.name] for p in parameters if options[p.name] != p.default}
    return fingerprint(output, changed, source)
