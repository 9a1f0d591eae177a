# From the top of the clone: conda env create --file envs/environment.yaml
name: jmsim
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip: # Paths are relative to this file.
      - --constraint pins.txt
      - --editable ..[formats]
