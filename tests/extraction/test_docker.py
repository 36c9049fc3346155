"""What can be checked of docker/ with no Docker engine."""

import re

import pytest
import yaml

from tests.extraction.support import ROOT, python

DOCKER = ROOT / "docker"


def test_compose_files_fit_their_schema():
    pytest.importorskip("check_jsonschema")
    files = [DOCKER / "compose.yaml", DOCKER / "compose.cuda.yaml"]
    result = python("-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", *files)
    assert result.returncode == 0, result.stdout


def test_ports_are_on_loopback_and_nothing_runs_as_root():
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"].values()
    assert [port for s in services for port in s.get("ports", [])] == ["127.0.0.1:4200:4200"]
    assert all(service["user"].partition(":")[0] not in ("root", "0") for service in services)
    images = (DOCKER / "Dockerfile").read_text().split("\nFROM base AS ")[1:]
    assert [image.split()[0] for image in images if "\nUSER tacet\n" in image] == ["cpu", "cuda"]


@pytest.mark.parametrize("name", ["compose.yaml", "compose.cuda.yaml"])
def test_no_two_services_build_one_tag(name):
    services = yaml.safe_load((DOCKER / name).read_text())["services"].values()
    tags = [s.get("image", number) for number, s in enumerate(services) if "build" in s]
    assert len(set(tags)) == len(tags) > 1


def test_compose_and_the_dockerfile_agree_on_cuda():
    overlay = yaml.safe_load((DOCKER / "compose.cuda.yaml").read_text())
    ((name, value),) = overlay["services"]["worker"]["build"]["args"].items()
    default = value.removesuffix("}").partition(":-")[2]
    recipe = (DOCKER / "Dockerfile").read_text().partition("FROM base AS cuda")[2]
    assert f"ARG {name}={default}\n" in recipe and f"/whl/${{{name}}} torch" in recipe


def test_the_cuda_image_has_the_compiler_that_torch_compile_needs():
    recipe = (DOCKER / "Dockerfile").read_text().partition("FROM base AS cuda")[2]
    assert re.search(r"apt-get install .* g\+\+ ", recipe.partition("\nUSER ")[0])
