# pyproject.toml is the one list of dependencies.
name: spdesweep
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - -e .
