# Complex-trace attributes and the residual phase (Purves 2014).
input: ../pcdask-demo/survey.sgy
output: ../pcdask-demo/phase.zarr

attributes:
  - quadrature
  - envelope
  - instantaneous_phase
  - instantaneous_frequency
  - phase_error
  - phase_rotation: {angle: 35}

residual_phase:
  - {path: ../pcdask-demo/residual_phase.png, window: [1020, 1230]}

pictures:
  - path: ../pcdask-demo/phase.png
    variables: [amplitude, quadrature, envelope, instantaneous_phase, instantaneous_frequency, phase_error]
    inline: 170
