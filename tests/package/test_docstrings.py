"""The docstrings of the public names, and their examples."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest
import torch

import nmsgarment

FOR_THE_PACKAGE = {"Settings", "FileOptions"}  # whose further members are pydantic's
# The other members of these serve the package, as their docstrings say.
LISTED = {"TorqueMethod": ["fit", "predict", "stream"], "TorqueInputs": [], "Recording": ["channel"]}


def public():
    yield from ((f"datasets.{name}", getattr(nmsgarment.datasets, name)) for name in nmsgarment.datasets.__all__)
    for name in nmsgarment.__all__:
        yield name, (found := getattr(nmsgarment, name))
        if inspect.isclass(found) and name not in FOR_THE_PACKAGE:
            for member in LISTED.get(name, vars(found)):
                value = getattr(found, member)
                if not member.startswith("_") and (inspect.isroutine(value) or isinstance(value, property)):
                    yield f"{name}.{member}", value


PUBLIC = dict(public())
WITH_HOOKS = ["TorqueMethod", "EnvelopeMethod", "Recording"]


def sections_of(found):
    parts = ["summary", *re.split(r"^(\w+)\n-+$", inspect.cleandoc(found.__doc__), flags=re.MULTILINE)]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def check_parameters(function):
    signature, sections = inspect.signature(function), sections_of(function)
    heads = re.findall(r"^(\S.*?) : ", sections.get("Parameters", ""), re.MULTILINE)
    assert re.findall(r"\w+", " ".join(heads)) == [key for key in signature.parameters if key != "self"], function
    assert ("Returns" in sections) == (signature.return_annotation not in (None, "None")), function


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_numpydoc_docstring(name):
    found = PUBLIC[name]
    sections = sections_of(found)
    assert sections["summary"].strip()
    if isinstance(found, property):
        return
    assert ">>>" in sections["Examples"]
    if inspect.isroutine(found):
        check_parameters(found)


@pytest.mark.parametrize("name", WITH_HOOKS)
def test_the_hooks_of_a_public_class_describe_their_parameters(name):
    members = [member for member in vars(PUBLIC[name]) if not member.startswith("_")]
    hooks = [getattr(PUBLIC[name], member) for member in members if inspect.isroutine(getattr(PUBLIC[name], member))]
    assert hooks
    for hook in hooks:
        check_parameters(hook)


@pytest.mark.slow
def test_the_examples_run(demo_folder, monkeypatch):
    monkeypatch.chdir(demo_folder)
    study = nmsgarment.Study.from_file("demo.toml")
    knee = nmsgarment.AngleStudy.from_file(
        "walk1_thigh.poly5", "knee_angle_r", target_file="truth/walk1_true_joints.csv", layout="thigh-8x8"
    )
    names = {name: getattr(nmsgarment, name) for name in nmsgarment.__all__}
    names |= {"nmsgarment": nmsgarment, "np": np, "torch": torch, "dataclasses": dataclasses}
    names |= {"study": study, "model": (model := study.fit()), "result": model.predict(study.trial("walk3"))}
    names |= {"causal_model": nmsgarment.Study.from_file("demo.toml", settings={"emg": {"causal": True}}).fit()}
    names |= {"knee": knee, "knee_fit": knee.fit("ridge")}
    runner = doctest.DocTestRunner()
    for name, found in PUBLIC.items():
        runner.run(doctest.DocTestParser().get_doctest(found.__doc__, names, name, None, None))
    assert runner.failures == 0
    assert runner.tries > 80
