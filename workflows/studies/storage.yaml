# F3 as a store for CO2. The velocity and both wells are made up. It needs the `grids` extra.
# docs/studies.md says how to get f3.sgy. Put it beside this file.
input: f3.sgy
output: storage.zarr
attributes: [fault_probability]

horizons:
  seeds: storage_seeds.csv
  plot: "{name}.png"

# The faults that may let gas out: sure ones that cut both the reservoir's top and the seal's.
surfaces:
  path: leaks.csv
  velocity: v0=1700,k=0.6
  in_depth: true
  keep: {confidence: [0.8, null]}
  cuts: [seal, reservoir]

polygons:
  path: reservoir_faults.gpkg
  horizon: reservoir
  in_depth: true
  keep: {confidence: [0.8, null]}
  plot: reservoir_depth.png
  wells: [Injector-1.csv, Injector-2.csv]

exports:
  - {variable: reservoir, path: reservoir_depth.zmap, in_depth: true}

wells:
  wells: [Injector-1.csv, Injector-2.csv]
  path: crossings.csv
  distances: distances.csv
  plot: wells.png

report:
  path: storage.html
  horizon: reservoir
  keep: {confidence: [0.8, null]}
  cuts: [seal, reservoir]
  wells: [Injector-1.csv, Injector-2.csv]
