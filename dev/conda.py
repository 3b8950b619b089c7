"""Installs one conda-forge package into FOLDER/prefix, on a machine that has no conda.

usage: conda.py FOLDER PACKAGE VERSION
"""

import asyncio
import pathlib
import sys

import rattler

CHANNELS = ["conda-forge"]


async def install(folder: pathlib.Path, package: str, version: str) -> None:
    gateway = rattler.Gateway(cache_dir=folder / "index")
    listed = await gateway.query(CHANNELS, [rattler.Platform.current()], [package], recursive=False)
    offered = [str(each) for each in sorted({record.version for records in listed for record in records})]
    matching = [each for each in offered if f"{each}.".startswith(f"{version}.")]
    if not matching:
        sys.exit(f"error: conda-forge has no {package} {version}. It has: {', '.join(offered[-12:])}")
    records = await rattler.solve(
        CHANNELS,
        [f"{package}=={matching[-1]}"],
        gateway=gateway,
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(records, folder / "prefix", cache_dir=folder / "packages", show_progress=False)


if __name__ == "__main__":
    asyncio.run(install(pathlib.Path(sys.argv[1]), *sys.argv[2:4]))
