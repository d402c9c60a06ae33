# Magnetic lineaments, from the total field to a GIS map. It needs the `grids` extra.
# Put this file beside mag.asc, which is among the examples of PyGMI.
input: mag.asc
output: magnetic.zarr
read: {xy_units: m}

attributes:
  # The Earth's field over northern South Africa.
  reduced_to_pole: {inclination: -62.5, declination: -16.75}
  tilt: {source: reduced_to_pole}
  monogenic_pc: {source: reduced_to_pole}

lineaments:
  path: lineaments.gpkg
  rose: lineament_rose.png
  density: lineament_density.tif

exports:
  - {variable: reduced_to_pole, path: reduced_to_pole.tif}
  - {variable: tilt, path: tilt.tif}

pictures:
  path: lineaments.png
  title: Magnetic lineaments
  variables: [reduced_to_pole]
  features: lineaments.gpkg
  cmap: YlGnBu_r
  sun: 315
  map_axes: true
