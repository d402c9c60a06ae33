# Phase congruency of amplitude time slices (Russell et al. 2010).
# Paths are relative to this file. `pcdask demo`, run in the checkout, makes this input.
input: ../pcdask-demo/survey.sgy
output: ../pcdask-demo/pc_amplitude.zarr

attributes:
  pc: {scales: 4, orientations: 6}
  pc_corner:
  pc_orientation:
  monogenic_pc:

exports:
  - {variable: pc, path: ../pcdask-demo/pc.sgy}

pictures:
  - path: ../pcdask-demo/pc_amplitude.png
    variables: [amplitude, pc, pc_corner, pc_orientation, monogenic_pc]
