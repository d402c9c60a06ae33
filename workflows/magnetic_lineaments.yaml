# Lineaments of a magnetic grid (Hassan and Yalamanchili). Needs the `grids` extra.
input: ../pcdask-demo/magnetic.asc
output: ../pcdask-demo/magnetic.zarr

attributes: [monogenic_pc, monogenic_amplitude, monogenic_phase, horizontal_gradient]

exports:
  - {variable: monogenic_pc, path: ../pcdask-demo/magnetic_pc.tif}

lineaments:
  - {path: ../pcdask-demo/lineaments.geojson, rose: ../pcdask-demo/rose.png, threshold: 0.25}

pictures:
  - path: ../pcdask-demo/magnetic.png
    variables: [amplitude, horizontal_gradient, monogenic_phase, monogenic_pc]
