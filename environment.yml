# pyproject.toml is the one list of dependencies.
name: spdesweep
channels:
  - conda-forge
dependencies:
  # A later one may have no wheels of llvmlite or numcodecs yet.
  - python>=3.11,<3.15
  - pip
  - pip:
      - -e .
