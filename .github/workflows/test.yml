name: test
on:
  push:
  pull_request:
  schedule:
    - cron: "17 3 * * 1" # weekly, for the slow tests
permissions:
  contents: read
jobs:
  test:
    if: github.event_name != 'schedule'
    name: Python ${{ matrix.python }}${{ matrix.lowest && ', lowest versions' || '' }}
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        include:
          - python: "3.11"
          - python: "3.11"
            lowest: "1"
          - python: "3.15"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make test LOWEST=${{ matrix.lowest }}
        env:
          REQUIRE_BROWSER: "1"
  slow:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-slow
