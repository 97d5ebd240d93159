"""What someone gets who installs the package. The other tests run on the checkout, and would miss a gap."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import yaml
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[3]
SOURCE = ROOT / "operator"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_wheel_holds_every_file_of_the_package_and_nothing_else():
    files = {file for file in SOURCE.glob("gbac/**/*") if file.is_file() and file.suffix != ".pyc"}
    packed = {file.distribution_path for file in WheelBuilder(str(ROOT)).recurse_included_files()}
    assert packed == {str(file.relative_to(SOURCE)) for file in files} > {"gbac/cli/report/page/views.js"}


def test_every_import_is_a_declared_dependency():
    nodes = [node for file in SOURCE.glob("**/*.py") for node in ast.walk(ast.parse(file.read_text()))]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    # pydantic pins its core to one version.
    foreign = {name.partition(".")[0] for name in modules} - {"gbac", "pydantic_core", *sys.stdlib_module_names}
    providers = packages_distributions()
    declared = {canonicalize_name(Requirement(line).name) for line in PROJECT["dependencies"]}
    assert "kopf" in foreign
    assert {canonicalize_name(providers[name][0]) for name in foreign} - declared == set()


def test_the_chart_asks_for_the_image_of_this_version():
    assert yaml.safe_load((ROOT / "charts/gbac-operator/Chart.yaml").read_text())["appVersion"] == PROJECT["version"]


def test_the_source_root_does_not_shadow_the_standard_library():
    assert not (ROOT / "operator/__init__.py").exists()
