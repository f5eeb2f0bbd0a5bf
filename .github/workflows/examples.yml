name: Examples

# Optional: these depend on other libraries' latest releases, so they hold up no other change.
on:
  workflow_dispatch:
  schedule:
    - cron: "17 4 * * 1"
  pull_request:
    paths: ["examples/*.py", "examples/*.ipynb", ".ci/examples"]

permissions:
  contents: read

jobs:
  run:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/examples
        env:
          TORCH_INDEX_URL: https://download.pytorch.org/whl/cpu
