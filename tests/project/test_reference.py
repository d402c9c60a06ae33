"""Every public function's docstring is a whole reference entry, and its example runs."""

import doctest
import inspect
import re

import pytest

import pcdask

FUNCTIONS = {
    member.__name__: member
    for module in (pcdask, pcdask.synthetic)
    for name in module.__all__
    if inspect.isfunction(member := getattr(module, name))
}
each_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


@each_function
def test_it_describes_every_parameter_and_its_result(function):
    _, *parts = re.split(r"\n(\w+)\n-+\n", inspect.getdoc(function))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert {"Parameters", "Returns", "Examples"} <= set(sections)
    heads = (line for line in sections["Parameters"].splitlines() if not line.startswith(" "))
    assert set(re.findall(r"\w+", " ".join(heads))) == set(inspect.signature(function).parameters)


@pytest.mark.slow
@each_function
def test_its_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried > 1 and not failed
