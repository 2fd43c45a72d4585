"""The self-contained HTML report."""

import base64
import io
import platform
import warnings
from importlib import metadata, resources
from typing import Any

import jinja2
import matplotlib

from planners.report.page import Page
from riskdp_gym.io.files import FilePath, write_text

_PACKAGES = (
    "riskdp-gym",
    "numpy",
    "numba",
    "scipy",
    "gymnasium",
    "stable-baselines3",
    "sb3-contrib",
    "torch",
)


def write_report(page: Page, axes: list[Any], command: str, path: FilePath) -> None:
    source = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    pictures = [(ax.get_title(), _as_svg(ax)) for ax in axes]
    text = template.render(page=page, pictures=pictures, command=command, versions=_versions())
    write_text(path, text)


def _as_svg(ax: Any) -> str:
    buffer = io.BytesIO()
    # Text stays text, so the browser draws scripts that Matplotlib's font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        ax.figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _versions() -> dict[str, str]:
    versions = {"Python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
