"""The header of a design, and the portable C core that is built on it."""

from etes.design.constants import constants_of
from etes.design.errors import BadInput
from etes.design.result import Design
from etes.firmware_gen.folder import Contents
from etes.firmware_gen.render import render
from etes.hil.messages import PROTOCOL_VERSION


def config_header(design: Design) -> str:
    c = constants_of(design)
    if c.silence_ticks >= 2**32:
        raise BadInput("link.heartbeat: is too long for a device's 32-bit tick count. Shorten it")
    return render("etes_config.h", c=c, request=design.request, protocol_version=PROTOCOL_VERSION)


def header_project(design: Design) -> Contents:
    return Contents({"etes_config.h": config_header(design)}, {})
