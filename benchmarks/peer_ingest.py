"""peer_ingest.py segysak|mdio IN.sgy OUT.zarr, in the peers' own environment."""

import sys


def with_segysak(source: str, target: str) -> None:
    import xarray as xr

    lines, xy = {"iline": 189, "xline": 193}, {"cdp_x": 181, "cdp_y": 185}
    survey = xr.open_dataset(
        source, dim_byte_fields=lines, extra_byte_fields=xy, chunks={"iline": 32}
    )
    survey.drop_attrs().to_zarr(target)


def with_mdio(source: str, target: str) -> None:
    from mdio import segy_to_mdio
    from mdio.builder.template_registry import get_template
    from segy.standards import get_segy_standard

    segy_to_mdio(get_segy_standard(1.0), get_template("PostStack3DTime"), source, target)


if __name__ == "__main__":
    {"segysak": with_segysak, "mdio": with_mdio}[sys.argv[1]](*sys.argv[2:])
