# This workflow has been checked against the GitHub Actions schema, but it has never been run.
# ffmpcc itself has never been run on Windows or macOS either (docs/platforms.md), so expect to mend something there.
name: tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  # Every check. The runner has what they need beside Python: make, a C compiler for acados, and Chrome.
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install PyTorch without CUDA, which saves several gigabytes
        run: |
          python -m venv .venv
          .venv/bin/python -m pip install --constraint constraints.txt --index-url https://download.pytorch.org/whl/cpu torch
      - run: make lint
      - run: make test
      - run: make deployment

  # The tests of `make quick`, and a flight on each solver that needs no C compiler. The other tests need acados, which
  # Windows lacks, or use POSIX signals, file locks and links. Windows has no make, so the commands are written out.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install
        run: python -m pip install --constraint constraints.txt --editable ".[dev,rl,cluster,video]"
      - name: Fly
        run: |
          ffmpcc run line_triangle --out flights/simd
          ffmpcc run line_triangle --solver casadi
      - name: Test
        run: python -m pytest --numprocesses 2 --dist loadfile @tests/quick.txt
        env:
          PYTHONUTF8: "1"  # some tests read and write text in the default encoding
